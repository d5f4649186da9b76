"""The tests that end a run: the caller's tolerances and limits, and a lack of progress."""

from dataclasses import dataclass

from scalcg_xp._algorithm.state import Iterate
from scalcg_xp._basics.status import Status

# A run ends after this many iterations without progress, plus half as many as it had made before.
# It is a last resort, and generous because max|g| can stay level for long in conjugate gradients.
_MOST_IDLE_ITERATIONS = 200
# Lines without progress on which the gradient proved noisy or the search failed. One may be chance.
_MOST_NOISY_LINES = 2
# A run lingers within this factor of its tolerance, after at least so many iterations.
_NEAR, _LEAST_PATIENCE = 30, 40
# The default rule needs f to be level over so many steps. Two can go to a stiff variable alone.
_LEVEL_STEPS = 3
# A slow run gains little in any three steps, so it must be level for this share of its length.
_LEVEL_SHARE = 1 / 20
# A far start, as from a large intercept, makes a huge decrease in a few steps. So in the first
# iterations the decrease counts only up to this multiple of |f|, though at least with this share,
# since the minimum may be zero. Later that would only keep an ill-posed fit at its noise.
_FIRST_ITERATIONS, _MOST_PER_F, _LEAST_OF_DECREASE = 30, 10, 1e-4


@dataclass(frozen=True, slots=True)
class Tolerances:
    gtol: float
    grtol: float
    ftol: float
    maxiter: float
    two_norm: bool
    # The caller named no tolerance. Both must then hold, and the precision limit is a success.
    automatic: bool
    # Under that rule, a gain counts as none up to these shares of the whole decrease, or of |f|.
    no_gain: float
    eps: float
    underflow: float  # the square of a smaller gradient is about to underflow

    def relative(self, it: Iterate) -> float:
        return self.grtol * (it.free_gmax0 if self.automatic else it.gmax0)

    def tolerance(self, it: Iterate) -> float:
        return (min if self.automatic else max)(self.gtol, self.relative(it))

    def gradient_is_small(self, it: Iterate, gmax: float, free_gmax: float, gnorm: float) -> bool:
        """The first test of (26), or of (42).

        The projected gradient subtracts a gradient from a position, and so depends on the units.
        It serves only for a tolerance that the caller names, as in SciPy.
        """
        size = free_gmax if self.automatic else gmax
        if self.two_norm and gnorm > size:
            size = gnorm
        if self.automatic:
            return size <= self.gtol and size <= self.grtol * it.free_gmax0
        return size <= self.gtol or size <= self.grtol * it.gmax0

    def is_small_at_x(self, it: Iterate) -> bool:
        return self.gradient_is_small(it, it.gmax, it.free_gmax, it.gnorm)

    def negligible_gain(self, it: Iterate) -> float:
        """The most by which f may still fall where the default rule gives a success."""
        decrease = it.f0 - it.f
        if it.nit - it.first_nit < _FIRST_ITERATIONS:
            decrease = max(min(decrease, _MOST_PER_F * abs(it.f)), _LEAST_OF_DECREASE * decrease)
        return max(self.no_gain * decrease, self.eps * abs(it.f))

    def is_level(self, it: Iterate, more_steps: int = 0) -> bool:
        """Whether f has ceased to fall, or will have after more steps that gain nothing.

        Only the default rule asks. A small gradient alone proves nothing there: one stiff variable
        may have set its first size, and the others may not have moved yet.
        """
        if not (self.automatic and it.free_gmax):
            return True
        needed = max(_LEVEL_STEPS, int(_LEVEL_SHARE * (it.nit - it.first_nit)))
        return it.level_steps + more_steps >= needed

    def seeks_last_point(self, it: Iterate) -> bool:
        """Whether a small gradient is reason to take a trial, and to evaluate where a step ends.

        It is not while the gradient at x is small too, and true line searches must show more.
        """
        may_become_level = self.is_level(it, more_steps=1) and not self.is_level(it)
        return not self.automatic or may_become_level or not self.is_small_at_x(it)

    def record_gain(self, it: Iterate, gain: float) -> None:
        """After a step, by which f fell so much."""
        if it.level_gain + gain <= self.negligible_gain(it):
            it.level_steps += 1
            it.level_gain += gain
        elif gain <= self.negligible_gain(it):
            it.level_steps, it.level_gain = 1, gain
        else:
            it.level_steps, it.level_gain = 0, 0.0

    def is_lingering(self, it: Iterate) -> bool:
        """Whether max|g| is near the tolerance, but has long ceased to fall."""
        size, waited = it.free_gmax if self.automatic else it.gmax, it.nit - it.halved_nit
        return waited > max(_LEAST_PATIENCE, it.nit // 3) and size <= _NEAR * self.tolerance(it)

    def change_is_small(self, expected_change: float | None, f: float) -> bool:
        """The second test of (26)."""
        return expected_change is not None and 0 < expected_change <= self.ftol * abs(f)

    def verdict(self, it: Iterate) -> Status | None:
        if not it.slides:
            if self.is_small_at_x(it) and self.is_level(it):
                return Status.CONVERGED
            if self.ftol and self.change_is_small(it.expected_change, it.f):
                return Status.FTOL
        if it.nit >= self.maxiter:
            return Status.MAXITER
        if it.free_gmax < self.underflow and it.free_gmax < 1e-12 * it.free_gmax0:
            return Status.STALLED
        # Steps that are accepted on their slopes alone could go on in rounding error for ever.
        if (
            it.noisy_lines >= _MOST_NOISY_LINES
            or it.nit - it.best_nit > _MOST_IDLE_ITERATIONS + it.best_nit // 2
        ):
            return Status.STALLED
        return None


def record_progress(
    it: Iterate, true_gmax: float, noise: float, clean: bool, noisy: bool | None
) -> None:
    """Progress is a lower f or, where f is lost in rounding, a halved gradient.

    A `clean` step slid and kept conjugacy. Noise would not allow that, so it does not count as
    idle.
    """
    if true_gmax < it.halved_gmax / 2:
        it.halved_gmax, it.halved_nit = true_gmax, it.nit
    if (f := it.f + it.slide_error) < it.best_f - noise:
        it.record_best(f, true_gmax)
    elif true_gmax < it.best_gmax / 2:
        it.record_best(it.best_f, true_gmax)
    elif noisy is None:
        it.idle_steps += not clean
    else:
        it.idle_steps, it.noisy_lines = it.idle_steps + 1, it.noisy_lines + noisy
