"""When a run is over."""

from dataclasses import dataclass

from scalcg_xp._algorithm.state import Iterate
from scalcg_xp._status import Status

_PATIENCE = 200


@dataclass(frozen=True)
class Stopping:
    gtol: float
    grtol: float
    ftol: float
    maxiter: float
    two_norm: bool

    def tolerance(self, it: Iterate) -> float:
        return max(self.gtol, self.grtol * it.gmax0)

    def gradient_is_small(self, it: Iterate, gmax: float, gnorm: float) -> bool:
        """The first test of (26), or of (42)."""
        return (max(gmax, gnorm) if self.two_norm else gmax) <= self.tolerance(it)

    def change_is_small(self, expected_change: float | None, f: float) -> bool:
        """The second test of (26)."""
        return expected_change is not None and 0 < expected_change <= self.ftol * abs(f)

    def verdict(self, it: Iterate) -> Status | None:
        if not it.estimated:
            if self.gradient_is_small(it, it.gmax, it.gnorm):
                return Status.CONVERGED
            if self.change_is_small(it.expected_change, it.f):
                return Status.FTOL
        if it.nit >= self.maxiter:
            return Status.MAXITER
        # Steps that are judged by slopes alone could wander in rounding error for ever.
        if it.nit - it.best_nit > _PATIENCE + it.best_nit // 2:
            return Status.STALLED
        return None


def note_progress(it: Iterate, true_gmax: float, noise: float) -> None:
    """Progress is a lower f or, where f is lost in rounding, a halved gradient."""
    if it.f < it.best_f - noise:
        it.best_f, it.best_gmax, it.best_nit = it.f, true_gmax, it.nit
    elif true_gmax < it.best_gmax / 2:
        it.best_gmax, it.best_nit = true_gmax, it.nit
