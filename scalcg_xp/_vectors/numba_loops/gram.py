"""The pass that takes every y_i.D y_j, after the diagonal D has been renewed."""

import numpy as np

from scalcg_xp._arrays import Array
from scalcg_xp._numba import compiled
from scalcg_xp._vectors.numba_loops.blocks import BLOCK, dot, multiply, pair_block


@compiled
def gram(
    chunk: int, first: int, last: int, table: Array, addresses: Array, diagonal: Array
) -> None:
    sums, weighted = table[chunk], np.empty(BLOCK, diagonal.dtype)
    for start in range(first, last, BLOCK):
        stop = min(start + BLOCK, last)
        for j in range(len(sums)):
            multiply(
                weighted, pair_block(addresses[1, j], start, stop, diagonal), diagonal[start:stop]
            )
            for i in range(j + 1):
                total = sums[i, j] + dot(
                    pair_block(addresses[1, i], start, stop, diagonal), weighted
                )
                sums[i, j] = sums[j, i] = total
