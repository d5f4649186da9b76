"""Sums over long arrays, in the way that keeps a GPU busy."""

import math

import numpy as np

from scalcg_xp._basics.arrays import Array, Namespace, device_keyword, library_name
from scalcg_xp._basics.precision import full_precision_matmul

# OpenBLAS takes a dot product of this length on one thread.
_BLOCK = 1 << 13


def squares_of(xp: Namespace, a: Array) -> Array:
    """Of a vector, without the long temporary that CuPy makes for two vectors."""
    if xp is np and a.size > 2 * _BLOCK:  # BLAS's threads would spin on, and slow the kernels' own
        blocks = (a[k : k + _BLOCK] for k in range(0, a.size, _BLOCK))
        return a.dtype.type(sum(float(block @ block) for block in blocks))
    times = full_precision_matmul(xp, a)
    return times(a[None, :], a)[0] if library_name(xp) == "cupy" else times(a, a)


def sums_along(xp: Namespace, a: Array, axes: tuple[int, ...]) -> Array:
    """The axes stay, with length 1.

    CuPy spreads a sum over the device only if it runs along the last axes. Otherwise a block takes
    a few results, so a long axis goes to cuBLAS first.
    """
    if library_name(xp) == "cupy" and len(axes) < a.ndim:
        axis = max(axes, key=a.shape.__getitem__) % a.ndim
        length, (before, after) = a.shape[axis], (a.shape[:axis], a.shape[axis + 1 :])
        if length > math.prod(before + after):
            ones = xp.ones((1, length), dtype=a.dtype, **device_keyword(a))
            lines = xp.reshape(a, (*before, length, -1))
            a = xp.reshape(full_precision_matmul(xp, a)(ones, lines), (*before, 1, *after))
    return xp.sum(a, axis=axes, keepdims=True)
