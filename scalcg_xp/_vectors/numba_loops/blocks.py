"""What the passes share: their operands, and small operations on one block."""

from typing import Any, NamedTuple

import numba
import numpy as np

from scalcg_xp._arrays import Array
from scalcg_xp._numba import inner, summing

# Elements in a block. The ten or so rows that a pass works on then fit in a core's L2 cache.
BLOCK = 4096
# Added to the length of rows of work space, so that they do not map to the same cache lines.
STAGGER = 80


class Operands(NamedTuple):
    """The arrays of `Vectors`, as compiled code takes them."""

    x: Array
    lower: Array  # one entry stands for all variables
    upper: Array
    trial_step: float
    gradient: Array  # at the trial point
    old_gradient: Array  # at x
    direction: Array
    scale: Array
    mg: Array
    old_mg: Array
    addresses: Array  # of each s_i and, in a second row, each y_i
    diagonal: Array
    shadow: Array


class Block(NamedTuple):
    """Views of one block of the operands."""

    x: Array
    direction: Array
    gradient: Array
    old_gradient: Array
    scale: Array
    low: Array
    high: Array


def _integer_to_pointer(typing: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(signature.return_type))

    return numba.types.voidptr(address), generate


_pointer = numba.extending.intrinsic(_integer_to_pointer)


@inner
def pair_block(address: int, start: int, stop: int, like: Array) -> Array:
    """A block of a kept vector."""
    return numba.carray(_pointer(address + start * like.itemsize), stop - start, like.dtype)


@inner
def constant_sides(lower: Array, upper: Array, width: int) -> Array:
    """A block of each side that is one number."""
    sides = np.empty((2, width if lower.size else 0), lower.dtype)
    for i in range(sides.shape[1]):
        sides[0, i], sides[1, i] = lower[0], upper[0]
    return sides


@inner
def side_block(side: Array, constant: Array, start: int, stop: int) -> Array:
    return side[start:stop] if side.size > 1 else constant[: stop - start]


@inner
def block_of(v: Operands, sides: Array, start: int, stop: int) -> Block:
    return Block(
        v.x[start:stop],
        v.direction[start:stop],
        v.gradient[start:stop],
        v.old_gradient[start:stop],
        v.scale[start:stop],
        side_block(v.lower, sides[0], start, stop),
        side_block(v.upper, sides[1], start, stop),
    )


@inner
def clip(value: float, low: float, high: float) -> float:
    return low if value < low else high if value > high else value


@inner
def holds(x: float, gradient: float, low: float, high: float) -> bool:
    return ((x <= low) & (gradient >= 0)) | ((x >= high) & (gradient <= 0))


@inner
def project(
    x: float, d: float, w: float, low: float, high: float, step: float, per_step: float
) -> Any:
    """One variable's trial point and chord, rounded as `trial` rounds them."""
    aim = x + step * (w * d)
    point = clip(aim, low, high)
    return point, (point - x) * (per_step / w) if point != aim else d


@inner
def multiply(out: Array, a: Array, b: Array) -> None:
    for i in range(a.size):
        out[i] = a[i] * b[i]


@summing
def dot(a: Array, b: Array) -> Any:
    total = a.dtype.type(0) * b.dtype.type(0)
    for i in range(a.size):
        total += a[i] * b[i]
    return total
