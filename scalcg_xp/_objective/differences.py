"""Gradients by finite differences, for small problems that have no other.

A *central* sweep takes two calls a variable, fits each step to its variable, and leaves the
curvatures behind. A *forward* sweep takes one, and corrects it by those curvatures. The first sweep
is central; after that they are forward until that is too coarse.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from scalcg_xp._objective.stencil import Parabola, Stencil, Vector
from scalcg_xp._vectors import Box

# Beyond this, one gradient takes so many calls that a missing `jac` is surely a mistake.
MOST_VARIABLES = 10_000

_SINGLE_EPS = float(np.finfo(np.float32).eps)
# The longest step, as a share of the variable's size.
_WIDEST = 0.1
# The factors by which a step is lengthened or shortened at a time.
_WIDEN, _NARROW = 10, 30
# Forward differences end once no entry is this many times its own error: one digit is left.
_TOO_COARSE = 10


class StepRule(NamedTuple):
    typical: Vector  # the variables' sizes, where they are near zero
    absolute: Vector | None  # the caller's own steps
    relative: Vector | None


class DifferenceState(NamedTuple):
    """What the sweeps so far have found. It is plain data, for checkpoints."""

    factors: list[float]  # on the rule's steps
    curvatures: list[float]
    trusted: list[float]  # a bend that a narrower step has confirmed
    first_f: float
    eps: float  # of f
    level: int  # one of the three below


# At the last level, a slope within the truncation error counts as none.
_FORWARD, _CENTRAL, _WITHIN_TRUNCATION = range(3)
# The share of its step by which a central difference may misplace a minimum.
_TRUNCATION = 1e-3


class Estimate(NamedTuple):
    f: float
    gradient: Vector
    resolution: float  # a smaller entry of the gradient is lost in the rounding of f


class Differences:
    def __init__(self, function: Callable[[Vector], float], rule: StepRule, box: Box) -> None:
        self._function, self._rule = function, rule
        self._lower, self._upper = (np.broadcast_to(side, rule.typical.shape) for side in box)
        self._given = rule.absolute is not None or rule.relative is not None
        self.tuning: DifferenceState | None = None

    @property
    def least_calls(self) -> int:
        return 1 + self._rule.typical.size * (1 if self.tuning else 2)

    def can_refine(self) -> bool:
        return self.tuning is not None and self.tuning.level < _WITHIN_TRUNCATION

    def refine(self) -> bool:
        """After a failed search, go to the next level for good. Returns whether there was one."""
        if self.tuning is None or not self.can_refine():
            return False
        self.tuning = self.tuning._replace(level=self.tuning.level + 1)
        return True

    def __call__(self, x: Vector, spare_calls: float) -> Estimate:
        """It makes `least_calls` calls, and up to `spare_calls` more."""
        allowed, n = self.least_calls - 1 + max(0, spare_calls), x.size
        f = self._function(x.copy())
        if not math.isfinite(f):
            return Estimate(f, np.zeros_like(x), 0.0)
        stencil = Stencil(self._function, x, f, self._lower, self._upper, allowed)
        if self.tuning is None:
            eps = float(np.finfo(x.dtype).eps)
            self.tuning = DifferenceState([1.0] * n, [0.0] * n, [0.0] * n, f, eps, level=_FORWARD)
        elif not (self.tuning.level and allowed >= 2 * n):
            estimate, is_fine = self._forward(stencil, self.tuning)
            # A point above the first is never accepted, so a rough slope will do there.
            if is_fine or f > self.tuning.first_f or stencil.calls_left < 2 * n:
                return estimate
            self.tuning = self.tuning._replace(level=_CENTRAL)
        return self._central(stencil, self.tuning)

    @np.errstate(all="ignore")
    def _steps(self, x: Vector, eps: float) -> tuple[Vector, Vector, Vector]:
        """The rule's central steps, and the least and the most that a step may be."""
        rule, magnitude = self._rule, np.abs(x, dtype=float)
        sizes = np.maximum(magnitude, rule.typical)
        steps: Vector = math.cbrt(eps) * sizes
        if rule.absolute is not None:
            steps = rule.absolute
        elif rule.relative is not None:
            steps = rule.relative * np.where(magnitude > 0, magnitude, sizes)
        least = np.maximum(4 * float(np.finfo(x.dtype).eps) * magnitude, eps * eps * steps)
        return np.maximum(steps, least), least, np.maximum(_WIDEST * sizes, steps)

    def _forward(self, stencil: Stencil, tuning: DifferenceState) -> tuple[Estimate, bool]:
        steps, least, _ = self._steps(stencil.x, tuning.eps)
        shorter = 1.0 if self._given else tuning.eps ** (1 / 6)
        gradient, errors = [], []
        for i, curvature in enumerate(tuning.curvatures):
            step = max(shorter * tuning.factors[i] * float(steps[i]), float(least[i]))
            step, slope = stencil.chord(i, step, later_calls=steps.size - 1 - i)
            bias = curvature * step / 2
            gradient.append(slope - bias if step else slope)
            errors.append(abs(bias) / 2 + 2 * tuning.eps * abs(stencil.f / step) if step else 0.0)
        free = (
            abs(g) > _TOO_COARSE * error
            for i, (g, error) in enumerate(zip(gradient, errors, strict=True))
            if not stencil.holds(i, g)
        )
        return Estimate(stencil.f, np.array(gradient), max(errors)), any(free)

    def _central(self, stencil: Stencil, tuning: DifferenceState) -> Estimate:
        steps, least, most = self._steps(stencil.x, tuning.eps)
        wanted = (steps * tuning.factors).clip(least, most).tolist()
        n, fits = steps.size, []
        for i in range(n):
            fits.append(stencil.parabola(i, wanted[i], later_calls=2 * (n - 1 - i)))
        if (
            tuning.eps < _SINGLE_EPS
            and stencil.is_single_precision()
            and stencil.calls_left >= 2 * n
        ):
            return self._central(stencil, tuning._replace(eps=_SINGLE_EPS))
        rounding, trusted = tuning.eps * abs(stencil.f), list(tuning.trusted)
        faint = rounding / tuning.eps ** (1 / 6)
        suspect = tuning.eps**0.4 * max(abs(tuning.first_f), abs(stencil.f))
        for i, fit in enumerate(fits):
            if fit.step > steps[i] and fit.change > 1e3 * faint:  # it need no longer be wide
                fits[i] = fit = _refitted(
                    stencil, i, fit, max(float(steps[i]), fit.step * 30 * faint / fit.change)
                )
            if not (self._given or fit.bend <= max(suspect, 100 * trusted[i])):
                fits[i] = _narrowed(stencil, i, fit, float(least[i]))
                trusted[i] = fits[i].bend
            else:
                fits[i] = _widened(stencil, i, fit, float(most[i]), faint)
        self.tuning = tuning._replace(
            factors=[fit.step / step for fit, step in zip(fits, steps.tolist(), strict=True)],
            curvatures=[fit.curvature if math.isfinite(fit.curvature) else 0.0 for fit in fits],
            trusted=[bend if math.isfinite(bend) else 0.0 for bend in trusted],
        )
        # A slope within its rounding error counts as zero, or it would mislead the search.
        truncation = _TRUNCATION * (tuning.level == _WITHIN_TRUNCATION)
        errors = [
            (rounding + truncation * fit.bend) / fit.span if fit.span else 0.0 for fit in fits
        ]
        slopes = [
            0.0 if abs(fit.slope) <= e else fit.slope for fit, e in zip(fits, errors, strict=True)
        ]
        unseen = any(fit.is_flat and fit.step < w for fit, w in zip(fits, most / 2, strict=True))
        return Estimate(stencil.f, np.array(slopes), math.inf if unseen else max(errors))


def _refitted(stencil: Stencil, i: int, fit: Parabola, step: float) -> Parabola:
    return stencil.parabola(i, step) if stencil.calls_left >= 2 else fit


def _narrowed(stencil: Stencil, i: int, fit: Parabola, least: float) -> Parabola:
    """Shorten a step over which f bends much, until a shorter one would tell the same."""
    while fit.step / _NARROW >= least and stencil.calls_left >= 2:
        finer = stencil.parabola(i, fit.step / _NARROW)
        shift = abs(finer.slope - fit.slope) + abs(finer.curvature - fit.curvature) * fit.step / 100
        if shift * fit.step <= 1e-4 * fit.bend or finer.is_flat:
            break
        fit = finer
    return fit


def _widened(stencil: Stencil, i: int, fit: Parabola, most: float, faint: float) -> Parabola:
    """Lengthen a step that f hardly notices."""
    while fit.span and fit.change <= faint and fit.step < most and stencil.calls_left >= 2:
        wider = stencil.parabola(i, min(_WIDEN * fit.step, most))
        if not math.isfinite(wider.slope):
            break
        fit = wider
    return fit
