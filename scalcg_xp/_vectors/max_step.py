"""Keeping a step within `max_step`, without reading the device.

The host cannot know the largest entry of a new direction before the first trial along it. So d is
shortened on the device, and the ratio comes back with that trial's inner products.
"""

import numpy as np

from scalcg_xp._basics.arrays import Array, Namespace, clipped, dtype_name
from scalcg_xp._vectors.kernels import Vectors


class LimitsSteps:
    """`Kernels.limit_step` in Array API calls, for kernels that have no pass of their own."""

    xp: Namespace

    def limit_step(self, v: Vectors, step: float, max_step: float) -> None:
        v.step_ratio = step_ratio(self.xp, v, step, max_step)
        shorten(self.xp, v, v.step_ratio)


@np.errstate(all="ignore")
def step_ratio(xp: Namespace, v: Vectors, step: float, max_step: float) -> Array:
    """The largest move of a variable over `max_step`, as a 0-d array."""
    move = step * abs(v.d if v.scale is None else v.scale * v.d)
    # Rounding x + move can add half an ulp of x, but can at most double the move.
    allowed = clipped(xp, max_step - _eps(v) * abs(v.x), max_step / 2, None)
    if v.box:
        move = xp.where(v.box.distance(xp, v.x, v.d > 0) <= allowed, 0.0, move)
    return xp.max(move / allowed)


@np.errstate(all="ignore")
def shorten(xp: Namespace, v: Vectors, ratio: Array) -> None:
    """The two margins cover the rounding of the products, so doing this twice changes nothing."""
    eps = _eps(v)
    v.d *= xp.where(ratio > 1 - 4 * eps, (1 - 8 * eps) / ratio, 1.0)


def _eps(v: Vectors) -> float:
    return float(np.finfo(dtype_name(v.x.dtype)).eps)
