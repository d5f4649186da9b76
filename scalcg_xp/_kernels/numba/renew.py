"""The pass that makes the shadow the diagonal D, and takes every y_i.D y_j."""

from collections.abc import Callable
from functools import cache

import numpy as np

from scalcg_xp._basics.arrays import Array
from scalcg_xp._basics.compiling import compiled
from scalcg_xp._kernels.numba.blocks import (
    BLOCK,
    clip,
    pointer,
)
from scalcg_xp._kernels.scalars import DIAGONAL_RANGE, FORGETTING


@cache
def renew_for(precision: str) -> Callable[..., None]:
    def renew(
        chunk: int,
        first: int,
        last: int,
        table: Array,
        addresses: Array,
        diagonal: Array,
        shadow: Array,
    ) -> None:
        """Fills the lower triangle of the chunk's matrix in `table`."""
        real = shadow.dtype.type
        one, kept, forgotten = real(1), real(1 - FORGETTING), real(2 * FORGETTING)
        least, most = real(1 / DIAGONAL_RANGE), real(DIAGONAL_RANGE)
        for start in range(np.uint64(first), np.uint64(last), BLOCK):
            stop = min(start + BLOCK, np.uint64(last))
            for i in range(start, stop):
                w = shadow[i] * (kept + forgotten / (shadow[i] + one))
                diagonal[i] = shadow[i] = clip(w, least, most)
            for j in range(table.shape[1]):
                y = pointer(addresses[1, j], shadow)
                for k in range(j + 1):
                    other, total = pointer(addresses[1, k], shadow), real(0)
                    for i in range(start, stop):
                        total += y[i] * diagonal[i] * other[i]
                    table[chunk, j, k] += total

    return compiled(renew, (precision,), reorders_sums=True)
