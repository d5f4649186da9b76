"""Gradients by central differences, for small problems that have no other."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from scalcg_xp._vectors import Box

MOST_VARIABLES = 10_000

_Vector = NDArray[np.floating[Any]]
_SINGLE_EPS = float(np.finfo(np.float32).eps)
_WIDEST = 0.1  # of a variable's size


class Estimate(NamedTuple):
    f: float
    gradient: _Vector
    resolution: float  # a smaller component of the gradient is lost in the rounding of f


def central_differences(
    function: Callable[[_Vector], float],
    x: _Vector,
    typical: _Vector,
    box: Box,
    spare_sweeps: float,
) -> Estimate:
    """One call at x, and a sweep of 2n. Up to `spare_sweeps` more if f proves to be coarse."""
    f = function(x.copy())
    if not math.isfinite(f):
        return Estimate(f, np.zeros_like(x), 0.0)
    eps = float(np.finfo(x.dtype).eps)
    width = _best_width(eps, f)
    while True:
        with np.errstate(all="ignore"):
            reach = width * np.maximum(np.abs(x), typical)
            ends = box.clip(np, np.stack([x - reach, x + reach]))
        values = np.array([_sweep(function, x, side) for side in ends])
        unchanged = bool(np.all(values == f))
        wider = width
        if unchanged:
            wider = min(30 * width, _WIDEST)
        elif eps < _SINGLE_EPS and _all_single_precision(values):
            eps = _SINGLE_EPS
            wider = _best_width(eps, f)
        if wider <= width or spare_sweeps < 1:
            break
        width, spare_sweeps = wider, spare_sweeps - 1
    with np.errstate(all="ignore"):
        # At the edge of the domain, x itself stands in for the end that is outside.
        inside = np.isfinite(values)
        values, ends = np.where(inside, values, f), np.where(inside, ends, x)
        gradient = (values[1] - values[0]) / np.where(box.lower == box.upper, 1, ends[1] - ends[0])
        resolution = eps * abs(f) / (2 * float(reach.min()))
    return Estimate(f, gradient, math.inf if unchanged and wider > width else resolution)


def _best_width(eps: float, f: float) -> float:
    """Balances rounding against truncation; a large f rounds more coarsely."""
    return min(math.cbrt(eps * min(max(abs(f), 1.0), 1e6)), _WIDEST)


def _sweep(function: Callable[[_Vector], float], x: _Vector, ends: _Vector) -> list[float]:
    values = []
    for i, end in enumerate(ends):
        probe = x.copy()
        probe[i] = end
        values.append(function(probe))
    return values


def _all_single_precision(values: _Vector) -> bool:
    """Whether f was evidently computed in float32, whatever type it came back in."""
    with np.errstate(all="ignore"):
        return bool(np.all(values.astype(np.float32) == values))
