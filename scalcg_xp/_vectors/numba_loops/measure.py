"""The pass that takes all inner products and maxima of an evaluation."""

from typing import Any

import numpy as np

from scalcg_xp._arrays import Array
from scalcg_xp._numba import compiled, inner, summing
from scalcg_xp._vectors.numba_loops.blocks import (
    BLOCK,
    STAGGER,
    Block,
    Operands,
    block_of,
    constant_sides,
    dot,
    holds,
    multiply,
    pair_block,
    project,
)
from scalcg_xp._vectors.protocol import MAXIMA, SCALARS, InnerProducts

_GMAX, _SCALED_GMAX, _SLOPE, _GG, _GY, _GD, _YY, _YD, _DD = map(
    InnerProducts._fields.index,
    ("gmax", "scaled_gmax", "origin_slope", "gg", "gy", "gd", "yy", "yd", "dd"),
)
_BOUND_RATIO, _CHORD_SLOPE, _PATH_SLOPE = map(
    InnerProducts._fields.index, ("bound_ratio", "chord_slope", "path_slope")
)
_SENSITIVITY = InnerProducts._fields.index("sensitivity")
_SQUARES, _SHADOW_YY, _SHADOW_DD, _DP, _DQ = map(
    InnerProducts._fields.index, ("squares", "shadow_yy", "shadow_dd", "dp", "dq")
)


@compiled
def measure(
    chunk: int,
    first: int,
    last: int,
    table: Array,
    v: Operands,
    with_d: bool,
    with_x: bool,
    unit: float,
) -> None:
    row = table[chunk]
    products = row[SCALARS:].reshape(4, (row.size - SCALARS) // 4)
    width = min(BLOCK, last - first) + STAGGER
    scaled, columns = np.empty((2, width), v.direction.dtype), np.empty((4, width), v.shadow.dtype)
    sides, projected = (
        constant_sides(v.lower, v.upper, width),
        np.empty((3, width * (v.lower.size > 0)), v.x.dtype),
    )
    step = v.x.dtype.type(v.trial_step)
    for start in range(first, last, BLOCK):
        stop = min(start + BLOCK, last)
        g, old, d = v.gradient[start:stop], v.old_gradient[start:stop], v.direction[start:stop]
        if v.lower.size:
            _box_sums(row, projected, block_of(v, sides, start, stop), step, v.mg.size > 0)
            g, old, d = projected[0, : g.size], projected[1, : g.size], projected[2, : g.size]
        elif v.scale.size:
            _raise_to(row, _GMAX, _largest(g))
        if with_x:
            row[_SENSITIVITY] += _sensitivity(old if v.trial_step else g, v.x[start:stop])
        if v.scale.size:
            multiply(scaled[0], g, v.scale[start:stop])
            multiply(scaled[1], old, v.scale[start:stop])
            g, old = scaled[0, : stop - start], scaled[1, : stop - start]
        top, slope, gg, gy, yy, dd = _plain_sums(row, g, old, d)
        row[_SLOPE] += 0.0 if v.lower.size else slope
        _raise_to(row, _SCALED_GMAX, top)
        if v.diagonal.size:
            _diagonal_sums(row, g, old, d, v.diagonal[start:stop], v.shadow[start:stop])
        else:
            if v.mg.size:
                gg, gy, yy = _preconditioned_sums(g, old, v.mg[start:stop], v.old_mg[start:stop])
            for field, part in ((_GG, gg), (_GY, gy), (_YY, yy), (_DD, dd)):
                row[field] += part
        if products.size:
            _fill_columns(columns, g, old, v.diagonal[start:stop], unit)
        for slot in range(products.shape[1]):
            s = pair_block(v.addresses[0, slot], start, stop, v.shadow)
            y = pair_block(v.addresses[1, slot], start, stop, v.shadow)
            _pair_sums(products, slot, s, y, columns[0], columns[1], columns[2], columns[3])
            if with_d and slot == 0:
                row[_DP] += dot(d, s)
                row[_DQ] += dot(d, y)
    if not v.lower.size:
        row[_CHORD_SLOPE], row[_PATH_SLOPE] = row[_SLOPE], row[_GD]
        row[_GMAX] = row[_GMAX if v.scale.size else _SCALED_GMAX]
    for k in range(SCALARS, row.size):
        row[k] /= unit


@compiled
def total(table: Array, f: float) -> Array:
    """The numbers of `InnerProducts`, from those of the chunks."""
    numbers = np.zeros(table.shape[1])
    for row in table:
        for k in range(MAXIMA):
            _raise_to(numbers, k, _bits(row[k]))
        for k in range(MAXIMA, row.size):
            numbers[k] += row[k]
    numbers[MAXIMA] = f
    return numbers


@inner
def _bits(value: float) -> Any:
    """The bits of |value|, as an integer. Those order like the numbers, rank NaN highest, and use
    SIMD.
    """
    return np.float64(abs(value)).view(np.int64)


@inner
def _raise_to(row: Array, field: int, bits: Any) -> None:
    row[field] = np.int64(max(bits, _bits(row[field]))).view(np.float64)


@inner
def _largest(g: Array) -> Any:
    top = np.int64(0)
    for i in range(g.size):
        top = max(top, _bits(g[i]))
    return top


@summing
def _box_sums(
    row: Array, projected: Array, block: Block, step: float, preconditioned: bool
) -> None:
    """The rows of `projected` become the trial's g, g - y and chord."""
    x, direction, gradient, old_gradient, scale, low, high = block
    free, before, chords = projected[0], projected[1], projected[2]
    zero, one = x.dtype.type(0), x.dtype.type(1)
    top = bound_ratio = np.int64(0)
    slope = chord_slope = path_slope = np.float64(0)
    for i in range(x.size):
        here, g, old, d = x[i], gradient[i], old_gradient[i], direction[i]
        below, above = low[i], high[i]
        w = scale[i] if scale.size else one
        point, chord = project(here, d, w, below, above, step, one / step)
        distance = above - point if g < 0 else point - below
        held = holds(point, g, below, above)
        free[i], before[i], chords[i] = (
            zero if held else g,
            zero if held else g if chord == 0 else old,
            chord,
        )
        top = max(top, _bits((distance if distance < abs(g) else abs(g)) + zero * g))
        share = w * d / (above - here if d > 0 else here - below)
        bound_ratio = max(bound_ratio, _bits(step * share if d != 0 else zero))
        slope += np.float64(w * old) * d
        chord_slope += np.float64(w * old) * chord
        path_slope += np.float64(w * g) * (d if chord == d else zero)
    for i in range(x.size if preconditioned else 0):
        before[i] = zero if holds(x[i], old_gradient[i], low[i], high[i]) else old_gradient[i]
    _raise_to(row, _GMAX, top)
    _raise_to(row, _BOUND_RATIO, bound_ratio)
    for field, part in ((_SLOPE, slope), (_CHORD_SLOPE, chord_slope), (_PATH_SLOPE, path_slope)):
        row[field] += part


@summing
def _sensitivity(g: Array, x: Array) -> Any:
    total = np.float64(0)
    for i in range(x.size):
        total += abs(np.float64(g[i]) * x[i])
    return total


@summing
def _plain_sums(row: Array, gradient: Array, old_gradient: Array, direction: Array) -> Any:
    """Adds the sums that no metric or bound replaces to the row, and returns the others."""
    top = np.int64(0)
    slope = gg = gy = gd = yy = yd = dd = np.float64(0)
    for i in range(gradient.size):
        g, old, d = np.float64(gradient[i]), np.float64(old_gradient[i]), np.float64(direction[i])
        y = g - old
        top = max(top, _bits(g))
        slope += old * d
        gg += g * g
        gy += g * y
        gd += g * d
        yy += y * y
        yd += y * d
        dd += d * d
    for field, part in ((_GD, gd), (_YD, yd), (_SQUARES, gg)):
        row[field] += part
    return top, slope, gg, gy, yy, dd


@summing
def _diagonal_sums(
    row: Array, gradient: Array, old: Array, direction: Array, diagonal: Array, shadow: Array
) -> None:
    gg = gy = yy = dd = shadow_yy = shadow_dd = np.float64(0)
    one = diagonal.dtype.type(1)
    for i in range(gradient.size):
        g, d = np.float64(gradient[i]), np.float64(direction[i])
        y = g - old[i]
        gg += g * (diagonal[i] * g)
        gy += y * (diagonal[i] * g)
        yy += diagonal[i] * (y * y)
        dd += (one / diagonal[i]) * (d * d)
        shadow_yy += shadow[i] * (y * y)
        shadow_dd += (one / shadow[i]) * (d * d)
    for field, part in ((_GG, gg), (_GY, gy), (_YY, yy), (_DD, dd)):
        row[field] += part
    row[_SHADOW_YY] += shadow_yy
    row[_SHADOW_DD] += shadow_dd


@summing
def _preconditioned_sums(gradient: Array, old: Array, mg: Array, old_mg: Array) -> Any:
    gg = gy = yy = np.float64(0)
    for i in range(gradient.size):
        g, z = np.float64(gradient[i]), np.float64(mg[i])
        y = g - old[i]
        gg += g * z
        gy += y * z
        yy += y * (z - old_mg[i])
    return gg, gy, yy


@inner
def _fill_columns(columns: Array, g: Array, old: Array, diagonal: Array, unit: float) -> None:
    """g, y, Dg and Dy, in the pairs' precision."""
    of_g, of_y, of_dg, of_dy = columns[0], columns[1], columns[2], columns[3]
    for i in range(g.size):
        of_g[i], of_y[i] = unit * g[i], unit * (g[i] - old[i])
    for i in range(g.size):
        weight = diagonal[i] if diagonal.size else columns.dtype.type(1)
        of_dg[i], of_dy[i] = weight * of_g[i], weight * of_y[i]


@summing
def _pair_sums(
    products: Array, slot: int, s: Array, y: Array, of_g: Array, of_y: Array, dg: Array, dy: Array
) -> None:
    sg = sy = yg = yy = s.dtype.type(0)
    for i in range(s.size):
        sg += s[i] * of_g[i]
        sy += s[i] * of_y[i]
        yg += y[i] * dg[i]
        yy += y[i] * dy[i]
    for k, part in enumerate((sg, sy, yg, yy)):
        products[k, slot] += part
