"""Telling the entries that the caller has frozen from those that no load has reached yet.

Both have a zero gradient. Only the second kind lose it when they move.
"""

import numpy as np

from scalcg_xp._basics.arrays import Array, Namespace, cast, device_keyword, dtype_name
from scalcg_xp._vectors.kernels import Vectors


def nudge_of_zeros(xp: Namespace, v: Vectors) -> Array:
    """A move of each entry without a gradient, uneven and a little larger than rounding."""
    if not v.x.shape[0]:
        return v.d
    hashed = xp.arange(v.x.shape[0], dtype=xp.int32, **device_keyword(v.x)) % 10007
    uneven = 1 + cast(xp, hashed * hashed % 1013, v.x.dtype) / 1013
    sizes = abs(v.x) if v.scale is None else abs(v.x) / v.scale
    nudge = float(np.finfo(dtype_name(v.x.dtype)).eps) ** 0.75 * uneven * (sizes + xp.max(abs(v.d)))
    if v.box:
        nudge = xp.where(v.x < v.box.upper, nudge, -nudge)
    return xp.where(v.g == 0, nudge, 0.0)
