"""The pass that moves x and g, forms the next direction and stores a pair."""

from typing import NamedTuple

import numpy as np

from scalcg_xp._arrays import Array
from scalcg_xp._numba import compiled, inner
from scalcg_xp._vectors.kernels import MOST_GROWTH
from scalcg_xp._vectors.numba_loops.blocks import (
    BLOCK,
    STAGGER,
    Block,
    Operands,
    block_of,
    clip,
    constant_sides,
    holds,
    pair_block,
    project,
)


class _Coefficients(NamedTuple):
    """The scalars of a `StepUpdate`, in the precision of x."""

    step: float
    slide: float
    next_step: float
    of_g: float
    of_y: float
    of_d: float


@compiled
def advance(
    chunk: int,
    first: int,
    last: int,
    point: Array,
    v: Operands,
    scalars: Array,
    weights: Array,
    slot: int,
    updates_shadow: bool,
) -> None:
    """`weights` are those of the pairs, and `slot` is that of the pair to store, or -1."""
    step, slide, next_step, of_g, of_y, of_d, size, d_factor, y_factor = scalars.astype(v.x.dtype)
    c = _Coefficients(step, slide, next_step, of_g, of_y, of_d)
    shadow, bounded = v.shadow, v.lower.size > 0
    of_pairs = weights.astype(shadow.dtype)
    width = min(BLOCK, last - first) + STAGGER
    work, sums = np.empty((2, width), v.x.dtype), np.empty((2, width), shadow.dtype)
    sides, projected = (
        constant_sides(v.lower, v.upper, width),
        np.empty((2, width * bounded), v.x.dtype),
    )
    for start in range(first, last, BLOCK):
        stop = min(start + BLOCK, last)
        block = block_of(v, sides, start, stop)
        new_direction, y = work[0, : stop - start], work[1, : stop - start]
        chord = projected[0, : y.size] if bounded else block.direction
        if bounded:
            _update_gradient_in_box(
                new_direction, y, projected, block, v.x.dtype.type(v.trial_step), c
            )
        else:
            _update_gradient(new_direction, y, block.gradient, block.old_gradient, block.scale, c)
        if v.mg.size:
            _update_gradient(
                new_direction, y, v.mg[start:stop], v.old_mg[start:stop], block.scale, c
            )
        if weights.size or v.diagonal.size:
            sums.fill(0)
            for k in range(weights.shape[1]):
                kept_s = pair_block(v.addresses[0, k], start, stop, shadow)
                kept_y = pair_block(v.addresses[1, k], start, stop, shadow)
                _accumulate(sums[0], sums[1], of_pairs[0, k], kept_s, of_pairs[1, k], kept_y)
            _add_memory(new_direction, sums[0], sums[1], size, v.diagonal[start:stop])
        if slot >= 0:
            kept_s = pair_block(v.addresses[0, slot], start, stop, shadow)
            kept_y = pair_block(v.addresses[1, slot], start, stop, shadow)
            _keep(kept_s, kept_y, chord, y, d_factor, y_factor)
            if updates_shadow:
                _update_shadow(shadow[start:stop], kept_s, kept_y)
        if bounded:
            _move_in_box(point[start:stop], block, new_direction, projected, c)
        else:
            _move(point[start:stop], block, new_direction, c)


@inner
def _update_gradient(
    new_direction: Array, change: Array, new: Array, old: Array, scale: Array, c: _Coefficients
) -> None:
    """Bring `old` to the new x, and start the new direction."""
    for i in range(new.size):
        g = new[i]
        y = g - old[i]
        old[i] = g + c.slide * y if c.slide else g
        if scale.size:
            g, y = scale[i] * g, scale[i] * y
        new_direction[i], change[i] = c.of_g * g + c.of_y * y, y


@inner
def _update_gradient_in_box(
    new_direction: Array,
    change: Array,
    projected: Array,
    block: Block,
    step: float,
    c: _Coefficients,
) -> None:
    """The rows of `projected` become the chord, and 1 where a variable is held."""
    x, direction, gradient, old, scale, low, high = block
    chords, holding, zero, one = projected[0], projected[1], x.dtype.type(0), x.dtype.type(1)
    for i in range(x.size):
        g, w, below, above = gradient[i], scale[i] if scale.size else one, low[i], high[i]
        point, chord = project(x[i], direction[i], w, below, above, step, one / step)
        y, held = g - old[i], holds(point, g, below, above)
        old[i] = g + c.slide * y if c.slide else g
        g, y = zero if held else w * g, zero if held | (chord == 0) else w * y
        new_direction[i], change[i] = c.of_g * g + c.of_y * y, y
        chords[i], holding[i] = chord, one if held else zero


@inner
def _accumulate(of_s: Array, of_y: Array, a: float, s: Array, b: float, y: Array) -> None:
    for i in range(s.size):
        of_s[i] += a * s[i]
        of_y[i] += b * y[i]


@inner
def _add_memory(
    new_direction: Array, of_s: Array, of_y: Array, size: float, diagonal: Array
) -> None:
    for i in range(new_direction.size):
        inner = new_direction[i] + size * of_y[i]
        new_direction[i] = (diagonal[i] * inner if diagonal.size else inner) + size * of_s[i]


@inner
def _keep(s: Array, y: Array, d: Array, change: Array, d_factor: float, y_factor: float) -> None:
    for i in range(s.size):
        s[i], y[i] = d_factor * d[i], y_factor * change[i]


@inner
def _update_shadow(shadow: Array, s: Array, y: Array) -> None:
    one, least = shadow.dtype.type(1), shadow.dtype.type(1 / MOST_GROWTH)
    for i in range(s.size):
        w = shadow[i]
        shadow[i] = w / max(y[i] * y[i] * w - s[i] * s[i] / w + one, least)


@inner
def _move(point: Array, block: Block, new_direction: Array, c: _Coefficients) -> None:
    x, direction, scale = block.x, block.direction, block.scale
    for i in range(x.size):
        d = direction[i]
        new_d = (
            new_direction[i] + c.of_d * d if c.of_d else new_direction[i]
        )  # the old d may hold an inf
        moved = x[i] + c.step * (scale[i] * d if scale.size else d)
        x[i], direction[i] = moved, new_d
        point[i] = moved + c.next_step * (scale[i] * new_d if scale.size else new_d)


@inner
def _move_in_box(
    point: Array, block: Block, new_direction: Array, projected: Array, c: _Coefficients
) -> None:
    x, direction, _, _, scale, low, high = block
    chords, holding, zero, one = projected[0], projected[1], x.dtype.type(0), x.dtype.type(1)
    for i in range(x.size):
        w, below, above = scale[i] if scale.size else one, low[i], high[i]
        moved = clip(x[i] + c.step * (w * direction[i]), below, above)
        new_d = new_direction[i] + c.of_d * chords[i] if c.of_d else new_direction[i]
        new_d = zero if (holding[i] != 0) | holds(moved, -new_d, below, above) else new_d
        x[i], direction[i] = moved, new_d
        point[i] = clip(moved + c.next_step * (w * new_d), below, above)
