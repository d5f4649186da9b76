"""Testing a gradient against differences of f, at a cost that does not grow with n."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from scalcg_xp._basics.arrays import Array, copied
from scalcg_xp._basics.reductions import all_of
from scalcg_xp._input import box_for, prepare
from scalcg_xp._objective import Objective
from scalcg_xp._vectors import Box

# The relative steps of the differences. They span the best step of float32 and that of float64.
_WIDTHS = tuple(1e-2 / 8**k for k in range(7))


@dataclass(frozen=True)
class GradientCheck:
    """It is true when the gradient passed."""

    ok: bool
    error: float  # the worst mismatch in slope, relative to the size of the slopes
    message: str

    def __bool__(self) -> bool:
        return self.ok

    def __str__(self) -> str:
        return self.message


def check_gradient(
    fun: Callable[..., Any],
    x: Any,
    args: Any = (),
    jac: bool | Callable[..., Any] = True,
    *,
    directions: int = 3,
    seed: int = 0,
    bounds: Any = None,
) -> GradientCheck:
    """Compare the gradient at `x` with central differences along a few random directions.

    `fun`, `args`, `jac` and `bounds` are as for `minimize`. It takes 14 calls for each direction.
    Variables at or near a bound are first moved a little inside.
    """
    if not (jac is True or callable(jac)):
        raise TypeError("There is no gradient to check: pass jac=True or jac=gradient_function.")
    if not (isinstance(directions, int) and directions >= 1):
        raise ValueError(f"directions must be a whole number, 1 or more, not {directions!r}.")
    variables, flat = prepare(x)
    if variables.n == 0:
        raise ValueError("x is empty: there must be at least one variable.")
    xp, objective = variables.xp, Objective(fun, args, jac, variables)
    eps = float(np.finfo(variables.precision).eps)
    random = np.random.default_rng(seed)
    with variables.scope():
        sizes = xp.abs(flat) + (float(xp.mean(xp.abs(flat))) or 1.0)
        if box := box_for(bounds, variables):
            sizes = xp.minimum(sizes, xp.zeros_like(flat) + (box.upper - box.lower))
            margin = _WIDTHS[0] * sizes
            flat = box.clip(xp, Box(box.lower + margin, box.upper - margin).clip(xp, flat))

        def value(point: Array) -> float:
            return float(objective(box.clip(xp, point) if box else point)[0])

        f, gradient = objective(copied(xp, flat))
        gradient = copied(xp, gradient)
        if not (math.isfinite(f) and all_of(xp, xp.isfinite(gradient))):
            return GradientCheck(False, math.inf, "f or the gradient is NaN or inf at x.")
        comparisons = []
        for _ in range(directions):
            u = sizes * variables.real(
                random.choice([-1.0, 1.0], variables.n) * random.uniform(0.5, 1, variables.n)
            )
            claimed, typical = _slope_and_norm(gradient * u, xp)
            measured, doubt = _measured_slope(value, flat, float(f), u, eps)
            size = max(typical, abs(measured), doubt) or 1.0
            comparisons.append((abs(claimed - measured) / size, doubt / size))
    return _verdict(comparisons, eps)


def _slope_and_norm(terms: Array, xp: Any) -> tuple[float, float]:
    largest = float(xp.max(xp.abs(terms))) or 1.0
    return float(xp.sum(terms)), largest * math.sqrt(xp.sum((terms / largest) ** 2))


def _measured_slope(
    value: Callable[[Array], float], x: Array, f: float, u: Array, eps: float
) -> tuple[float, float]:
    """The slope of f along u, from the width that gives it best, and its uncertainty."""
    ladder = []
    for width in _WIDTHS:
        ahead, behind = (value(x + side * width * u) for side in (1, -1))
        # Both f and the two points are rounded.
        rounding = eps * (abs(f) + (abs(ahead - f) + abs(behind - f)) / width) / width
        ladder.append(((ahead - behind) / (2 * width), rounding))
    # The truncation error falls 64-fold from one width to the next, so two can cancel it.
    candidates = [
        (abs(fine - coarse) + rounding, fine + (fine - coarse) / 63)
        for (coarse, _), (fine, rounding) in pairwise(ladder)
        if math.isfinite(fine - coarse)
    ]
    # Two zeros in a row can mean that the step was too short for f to notice.
    doubt, slope = min([c for c in candidates if c[1]] or candidates, default=(math.inf, 0.0))
    return slope, doubt


def _verdict(comparisons: list[tuple[float, float]], eps: float) -> GradientCheck:
    if any(math.isnan(doubt) for _, doubt in comparisons):
        return GradientCheck(False, math.inf, "f is NaN or inf next to x: check at another point.")
    error = max(mismatch for mismatch, _ in comparisons)
    if any(mismatch > 3 * doubt + 10 * math.sqrt(eps) for mismatch, doubt in comparisons):
        return GradientCheck(
            False,
            error,
            f"The gradient does not match f: relative error {error:.1e}. Look for a wrong "
            "sign, a missing factor or a missing term.",
        )
    if min(doubt for _, doubt in comparisons) > 0.1:
        return GradientCheck(
            True,
            error,
            "No mismatch shows, but the slopes here are too small to measure well. Check also "
            "at a point further from a minimum, or in float64.",
        )
    return GradientCheck(True, error, f"The gradient matches f: relative error {error:.1e}.")
