"""Telling the entries that the caller has frozen from those that no load has reached yet.

Both have a zero gradient. Only the second kind lose it when they move.
"""

import numpy as np

from scalcg_xp._basics.arrays import Array, Namespace, cast, device_keyword, dtype_name
from scalcg_xp._vectors.kernels import Vectors


def uneven(xp: Namespace, like: Array) -> Array:
    """For each entry a number between 1 and 2 that looks random, and is the same on any backend."""
    hashed = xp.arange(like.shape[0], dtype=xp.int32, **device_keyword(like)) % 10007
    return 1 + cast(xp, hashed * hashed % 1013, like.dtype) / 1013


def nudge_of_zeros(xp: Namespace, v: Vectors) -> Array:
    """A move of each entry without a gradient, uneven and a little larger than rounding."""
    if not v.x.shape[0]:
        return v.d
    sizes = abs(v.x) if v.scale is None else abs(v.x) / v.scale
    share = float(np.finfo(dtype_name(v.x.dtype)).eps) ** 0.75
    nudge = share * uneven(xp, v.x) * (sizes + xp.max(abs(v.d)))
    if v.box:
        nudge = xp.where(v.x < v.box.upper, nudge, -nudge)
    return xp.where(v.g == 0, nudge, 0.0)
