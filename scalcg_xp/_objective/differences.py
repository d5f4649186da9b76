"""Gradients by finite differences, for small problems that have no other.

There are three kinds of sweep. A *forward* one takes one call a variable, and corrects it by the
curvatures that it was left. A *central* one takes two, fits each step to its variable, and leaves
the curvatures. A *checked* one takes four or more, and so knows each slope's error. The first sweep
is central; after that each is of the cheapest kind that can still tell the way down.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from scalcg_xp._objective.difference_steps import (
    NOTICED,
    Range,
    Window,
    fitted,
    most_accurate,
    with_error,
)
from scalcg_xp._objective.stencil import Parabola, Stencil, Vector
from scalcg_xp._vectors import Box

# Beyond this, one gradient takes so many calls that a missing `jac` is surely a mistake.
MOST_VARIABLES = 10_000

_SINGLE_EPS = float(np.finfo(np.float32).eps)
# The longest step, as a multiple of the variable's size: as a rule, and in a checked sweep. Only
# where no other variable shows a slope is it worth calling f far away, in case the size is wrong.
_WIDEST, _WIDEST_CHECKED = 0.1, 1e15
# A sweep is too coarse once no entry is this many times its own error: one digit is left.
_TOO_COARSE = 10
# The roundings of f that a gain may be worth and still count as none.
_ROUNDINGS = 4
# Coupling multiplies the gain by up to the condition number, so steps aim at this much less.
_COUPLING = 1000

_FORWARD, _CENTRAL, _CHECKED = range(3)


class StepRule(NamedTuple):
    typical: Vector  # the variables' sizes, where they are near zero
    absolute: Vector | None  # the caller's own steps
    relative: Vector | None


class DifferenceState(NamedTuple):
    """What the sweeps so far have found. It is plain data, for checkpoints."""

    factors: list[float]  # on the rule's steps
    curvatures: list[float]
    trusted: list[float]  # the bend over a step that a checked sweep chose; else 0
    first_f: float
    eps: float  # of f
    level: int  # the cheapest kind of sweep that is still in use


class GradientError(NamedTuple):
    """The largest error of a slope that no bound holds; inf until a checked sweep has found it."""

    of_all: float = math.inf
    # Leaving out slopes that are zero within their error, along which f has a smooth minimum
    # and could fall only by its own rounding.
    of_unsettled: float = math.inf


class Estimate(NamedTuple):
    f: float
    gradient: Vector
    error: GradientError = GradientError()


class Differences:
    def __init__(self, function: Callable[[Vector, bool], float], rule: StepRule, box: Box) -> None:
        """`function` is also told whether its point is x itself."""
        self._function, self._rule = function, rule
        self._lower, self._upper = (np.broadcast_to(side, rule.typical.shape) for side in box)
        self._given = rule.absolute is not None or rule.relative is not None
        self.state: DifferenceState | None = None

    @property
    def least_calls(self) -> int:
        return 1 + self._rule.typical.size * (1 if self.state else 2)

    def can_refine(self) -> bool:
        return self.state is not None and self.state.level < _CHECKED

    def refine(self, fully: bool) -> bool:
        """Go to the next kind of sweep, or the last, for good. Returns whether there was one."""
        if self.state is None or not self.can_refine():
            return False
        self.state = self.state._replace(level=_CHECKED if fully else self.state.level + 1)
        return True

    def __call__(self, x: Vector, spare_calls: float) -> Estimate:
        """It makes `least_calls` calls, and up to `spare_calls` more."""
        allowed, n = self.least_calls - 1 + max(0, spare_calls), x.size
        f = self._function(x.copy(), True)
        if not math.isfinite(f):
            return Estimate(f, np.zeros_like(x))
        stencil = Stencil(
            lambda z: self._function(z, False), x, f, self._lower, self._upper, allowed
        )
        if self.state is None:
            eps = float(np.finfo(x.dtype).eps)
            self.state = DifferenceState([1.0] * n, [0.0] * n, [0.0] * n, f, eps, _FORWARD)
        elif not (self.state.level and allowed >= 2 * n):
            slopes, errors = self._forward(stencil, self.state)
            # A point above the first is never accepted, so a rough slope will do there.
            if (
                _is_fine(stencil, slopes, errors)
                or f > self.state.first_f
                or stencil.calls_left < 2 * n
            ):
                return Estimate(f, np.array(slopes))
            self.state = self.state._replace(level=_CENTRAL)
        return self._central(stencil, self.state)

    @np.errstate(all="ignore")
    def _steps(self, x: Vector, eps: float, factors: list[float] | Vector | float) -> Vector:
        """The rule's central steps, which the `factors` are to multiply."""
        rule, magnitude = self._rule, np.abs(x, dtype=float)
        sizes = np.maximum(magnitude, rule.typical)
        steps: Vector = math.cbrt(eps) * sizes
        if rule.absolute is not None:
            steps = rule.absolute
        elif rule.relative is not None:
            steps = rule.relative * np.where(magnitude > 0, magnitude, sizes)
        else:  # a step that had to be widened belongs to a size that x may only now be reaching
            steps = steps * np.where(np.array(factors) > 1, rule.typical / sizes, 1.0)
        return steps

    @np.errstate(all="ignore")
    def _steps_and_ranges(self, x: Vector, state: DifferenceState) -> tuple[Vector, list[Range]]:
        """The steps, and the range that each may be changed in."""
        steps, magnitude = self._steps(x, state.eps, state.factors), np.abs(x, dtype=float)
        sizes, limits = np.maximum(magnitude, self._rule.typical), np.finfo(x.dtype)
        least = np.maximum(4 * float(limits.eps) * magnitude, float(limits.tiny / limits.eps))
        if self._given:
            least = np.maximum(least, steps)
        most = np.maximum(_WIDEST * sizes, steps * state.factors)
        return steps, list(map(Range, least.tolist(), np.maximum(most, least).tolist()))

    def _forward(self, stencil: Stencil, state: DifferenceState) -> tuple[list[float], list[float]]:
        """The slopes and their errors, roughly."""
        steps, ranges = self._steps_and_ranges(stencil.x, state)
        shorter = 1.0 if self._given else state.eps ** (1 / 6)
        slopes, errors = [], []
        for i, curvature in enumerate(state.curvatures):
            step = max(shorter * state.factors[i] * float(steps[i]), ranges[i].least)
            step, slope = stencil.chord(i, step, later_calls=steps.size - 1 - i)
            bias = curvature * step / 2
            slopes.append(slope - bias if step else slope)
            errors.append(abs(bias) / 2 + 2 * state.eps * abs(stencil.f / step) if step else 0.0)
        return slopes, errors

    def _central(self, stencil: Stencil, state: DifferenceState) -> Estimate:
        steps, ranges = self._steps_and_ranges(stencil.x, state)
        wanted = np.maximum(steps * state.factors, [r.least for r in ranges]).tolist()
        n, f = len(wanted), stencil.f
        fits = [stencil.parabola(i, wanted[i], later_calls=2 * (n - 1 - i)) for i in range(n)]
        if (
            state.eps < _SINGLE_EPS
            and stencil.is_single_precision()
            and stencil.calls_left >= 2 * n
        ):
            return self._central(stencil, state._replace(eps=_SINGLE_EPS))
        size = max(abs(state.first_f), abs(f))
        window = NOTICED if self._given else Window.around(f, size, state.eps)
        trusted = list(state.trusted)
        fits = [
            fit if trusted[i] else fitted(stencil, i, fit, ranges[i], window)
            for i, fit in enumerate(fits)
        ]
        slopes = [fit.slope for fit in fits]
        errors = [
            state.eps * abs(f) / fit.span + fit.bend * math.cbrt(state.eps) / fit.span
            if fit.span
            else 0.0
            for fit in fits
        ]
        error = GradientError()
        if (
            state.level == _CHECKED or not _is_fine(stencil, slopes, errors)
        ) and stencil.calls_left >= 2 * n:
            slopes, error = self._checked(stencil, state, fits, ranges, window)
            trusted = [fit.bend if math.isfinite(fit.bend) else 0.0 for fit in fits]
        self.state = state._replace(
            factors=self._factors(stencil.x, state, fits),
            curvatures=[fit.curvature if math.isfinite(fit.curvature) else 0.0 for fit in fits],
            trusted=trusted,
        )
        return Estimate(f, np.array(slopes), error)

    def _factors(self, x: Vector, state: DifferenceState, fits: list[Parabola]) -> list[float]:
        """A step along which f was flat has shown nothing, so it is not kept."""
        taken = np.array([fit.step for fit in fits])
        factors = taken / self._steps(x, state.eps, 1.0)
        factors = taken / self._steps(x, state.eps, factors)
        return [
            1.0 if fit.is_flat else factor
            for fit, factor in zip(fits, factors.tolist(), strict=True)
        ]

    def _checked(
        self,
        stencil: Stencil,
        state: DifferenceState,
        fits: list[Parabola],
        ranges: list[Range],
        window: Window,
    ) -> tuple[list[float], GradientError]:
        """The slopes, with zero for those within their error. `fits` become the best ones."""
        slopes, errors, unsettled = [], [0.0], [0.0]
        for i, (least, most) in enumerate(ranges):
            steps = Range(least, most * _WIDEST_CHECKED)
            with stencil.reserving(2 * (len(fits) - i)):
                if not state.trusted[i]:
                    fits[i] = fitted(stencil, i, fits[i], steps, window)
                unseen = fits[i].is_flat and stencil.calls_left < 2
            # A slope also counts as zero if the minimum is nearer than the next float.
            noise, ulp = (
                state.eps * (abs(stencil.f) + fits[i].change),
                float(np.spacing(abs(stencil.x[i]))),
            )
            rounding = _ROUNDINGS * max(
                noise, state.eps * abs(state.first_f), abs(fits[i].curvature) * ulp * ulp
            )
            with stencil.reserving(2 * (len(fits) - i - 1)):
                found = with_error(stencil, i, fits[i], noise)
                if not self._given:
                    found = most_accurate(stencil, i, found, steps, noise, rounding / _COUPLING)
            fit, error, gain = (fits[i], math.inf, math.inf) if unseen else found
            fits[i], is_zero = fit, abs(fit.slope) <= error + abs(fit.curvature) * ulp
            slopes.append(0.0 if is_zero else fit.slope)
            if is_zero or not stencil.holds(i, fit.slope):
                gain = min(gain, error * stencil.widest(i))  # in a very narrow box
                # A constant in f that hides both the run and all of x's own size proves nothing.
                size = max(abs(float(stencil.x[i])), float(self._rule.typical[i]))
                hidden = state.first_f - stencil.f <= rounding and fit.span > size
                errors.append(error)
                unsettled.append(0.0 if gain <= rounding and not hidden else error)
        return slopes, GradientError(max(errors), max(unsettled))


def _is_fine(stencil: Stencil, slopes: list[float], errors: list[float]) -> bool:
    """Whether some variable that no bound holds has a slope well above its error."""
    return any(
        abs(slope) > _TOO_COARSE * error and not stencil.holds(i, slope)
        for i, (slope, error) in enumerate(zip(slopes, errors, strict=True))
    )
