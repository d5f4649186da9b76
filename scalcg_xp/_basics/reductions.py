"""Reductions of long arrays, in ways that keep a GPU busy and that CuPy compiles quickly."""

import itertools
import math

import numpy as np

from scalcg_xp._basics.arrays import Array, Namespace, library_name
from scalcg_xp._basics.precision import full_precision_matmul

# OpenBLAS takes a dot product of this length on one thread.
_BLOCK = 1 << 13
# So many results fill a GPU, and one block of it adds up so many terms in about a launch's time.
_PARTIAL_SUMS = 1 << 14


def squares_of(xp: Namespace, a: Array) -> Array:
    """Of a vector, without the long temporary that CuPy makes for two vectors."""
    if xp is np and a.size > 2 * _BLOCK:  # BLAS's threads would spin on, and slow the kernels' own
        blocks = (a[k : k + _BLOCK] for k in range(0, a.size, _BLOCK))
        return a.dtype.type(sum(float(block @ block) for block in blocks))
    times = full_precision_matmul(xp, a)
    return times(a[None, :], a)[0] if library_name(xp) == "cupy" else times(a, a)


def any_of(xp: Namespace, flags: Array) -> Array:
    """Whether any entry of a boolean array is set, as a 0-d array that is zero or not.

    CuPy takes seconds to compile a reduction of booleans, but ships that of bytes.
    """
    if library_name(xp) == "cupy" and flags.size:
        return xp.max(xp.reshape(flags, (-1,)).view(xp.uint8))
    return xp.any(flags)


def all_of(xp: Namespace, flags: Array) -> Array:
    """As `any_of`, for whether every entry is set."""
    if library_name(xp) == "cupy" and flags.size:
        return xp.min(xp.reshape(flags, (-1,)).view(xp.uint8))
    return xp.all(flags)


def sums_along(xp: Namespace, a: Array, axes: tuple[int, ...]) -> Array:
    """The sums of `a` along these axes, which stay with length 1.

    Unless a sum takes a whole array, CuPy gives each result at most one block. So few results
    are reached in two stages, of which the first has enough of them to fill the device.
    """
    is_short = math.prod(a.shape) <= 2 * _PARTIAL_SUMS
    if library_name(xp) != "cupy" or is_short:
        return xp.sum(a, axis=axes, keepdims=True)
    summed = {axis % a.ndim for axis in axes}
    shape = list(a.shape)
    for is_summed, adjacent in itertools.groupby(range(a.ndim), summed.__contains__):
        if is_summed:
            numbers = list(adjacent)
            start, stop = numbers[0], numbers[-1] + 1
            lengths = [math.prod(part) for part in (shape[:start], shape[start:stop], shape[stop:])]
            a = _middle_sums(xp, xp.reshape(a, tuple(lengths)))
            shape[start:stop] = [1] * len(numbers)
    return xp.reshape(a, tuple(shape))


def _middle_sums(xp: Namespace, a: Array) -> Array:
    """Along the second of three axes."""
    before, length, after = a.shape
    width = -(-_PARTIAL_SUMS // (before * after))  # of the partial sums for each result
    if before * after == 1:
        return xp.sum(a)
    if width > 1 and length >= 2 * width:
        rest = length % width
        partial = xp.sum(xp.reshape(a[:, rest:, :], (before, -1, width, after)), axis=1)
        if rest:
            partial[:, :rest, :] += a[:, :rest, :]
        a = partial
    return xp.sum(a, axis=1)
