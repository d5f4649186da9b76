"""Working along one axis of an array. Axes count from the end, so a stack of arrays fits too."""

import itertools
import math

from scalcg_xp._basics.arrays import Array, Namespace, device_keyword
from scalcg_xp._basics.precision import full_precision_matmul

# With fewer columns than this, many small products are slower than one after a transposition.
_LEAST_COLUMNS = 8


def along(xp: Namespace, matrix: Array, a: Array, axis: int) -> Array:
    """The matrix times each line of `a` along the axis."""
    times, shape = full_precision_matmul(xp, a), list(a.shape)
    before, length = math.prod(shape[:axis]), shape[axis]
    after, shape[axis] = math.prod(shape) // (before * length), matrix.shape[0]
    if after == 1:
        return xp.reshape(times(xp.reshape(a, (before, length)), matrix.T), tuple(shape))
    a = xp.reshape(a, (before, length, after))
    if after < _LEAST_COLUMNS < before:
        lines = xp.reshape(xp.permute_dims(a, (0, 2, 1)), (-1, length))
        a = xp.permute_dims(xp.reshape(times(lines, matrix.T), (before, after, -1)), (0, 2, 1))
        return xp.reshape(a, tuple(shape))
    return xp.reshape(times(matrix, a), tuple(shape))


def part(a: Array, axis: int, start: int | None, stop: int | None, step: int = 1) -> Array:
    return a[(..., slice(start, stop, step), *[slice(None)] * (-1 - axis))]


def counted(xp: Namespace, like: Array, stop: int, start: int = 0) -> Array:
    return xp.arange(start, stop, dtype=like.dtype, **device_keyword(like))


def spread(xp: Namespace, vector: Array, axis: int) -> Array:
    """Shaped to multiply an array along the axis."""
    return xp.reshape(vector, (-1,) + (1,) * (-1 - axis))


def stride_for(size: int, count: int) -> int:
    """For about `count` entries. It shares no factor with any axis, and so misses no column."""
    return next(k for k in itertools.count(max(1, size // count)) if math.gcd(k, size) == 1)
