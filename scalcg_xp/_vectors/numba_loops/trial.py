"""The pass that makes a trial point: x + step d, clipped to the box."""

from scalcg_xp._arrays import Array
from scalcg_xp._numba import compiled, inner
from scalcg_xp._vectors.numba_loops.blocks import BLOCK, STAGGER, clip, constant_sides, side_block


@compiled
def trial(
    chunk: int,
    first: int,
    last: int,
    point: Array,
    x: Array,
    d: Array,
    scale: Array,
    lower: Array,
    upper: Array,
    step: float,
) -> None:
    sides = constant_sides(lower, upper, BLOCK + STAGGER)
    for start in range(first, last, BLOCK):
        stop = min(start + BLOCK, last)
        out = point[start:stop]
        _along(out, x[start:stop], d[start:stop], scale[start:stop], x.dtype.type(step))
        low, high = (
            side_block(lower, sides[0], start, stop),
            side_block(upper, sides[1], start, stop),
        )
        for i in range(low.size):
            out[i] = clip(out[i], low[i], high[i])


@inner
def _along(point: Array, x: Array, d: Array, scale: Array, step: float) -> None:
    for i in range(x.size):
        point[i] = x[i] + step * (scale[i] * d[i] if scale.size else d[i])
