"""What the passes share: their operands, and operations on one variable.

All indices are unsigned. Numba checks a signed one for being negative, which prevents SIMD.
"""

from typing import Any, NamedTuple

import numba
import numpy as np

from scalcg_xp._basics.arrays import Array
from scalcg_xp._basics.compiling import inner

# Elements in a block. The work space for the pairs then stays in a core's L1 or L2 cache.
BLOCK = np.uint64(4096)
# The length of a row of work space. The excess keeps the rows off each other's cache lines.
WIDTH = int(BLOCK) + 80


class Variant(NamedTuple):
    """What a pass is compiled for."""

    precision: str
    pair_precision: str
    scaled: bool
    bounded: bool
    sides_vary: bool  # one of them is an array, and not one number
    preconditioned: bool = False
    one_pair: bool = False  # the paper's, which goes through the main loop


class Operands(NamedTuple):
    """The arrays of `Vectors`, as compiled code takes them. One that is absent is never read."""

    x: Array
    direction: Array
    scale: Array
    lower: Array  # one entry stands for all variables
    upper: Array
    gradient: Array  # at the trial point
    old_gradient: Array  # at x
    mg: Array
    old_mg: Array
    diagonal: Array  # empty until it is learned; a run meets both cases, so it is no variant
    shadow: Array
    addresses: Array  # of each s_i and, in a second row, each y_i


def _typed_pointer(typing: Any, address: Any, like: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(signature.return_type))

    return numba.types.CPointer(like.dtype)(address, like), generate


pointer = numba.extending.intrinsic(_typed_pointer)
"""`pointer(address, like)` can be indexed like an array of the dtype of `like`."""


@inner
def trial_value(x: float, step: float, d: float) -> float:
    """Its own function, so that it rounds alike in loops that may reorder their sums."""
    return x + step * d


@inner
def clip(value: float, low: float, high: float) -> float:
    return low if value < low else high if value > high else value


@inner
def holds(x: float, gradient: float, low: float, high: float) -> bool:
    return ((x <= low) & (gradient > 0)) | ((x >= high) & (gradient < 0))
