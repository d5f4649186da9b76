"""The compiled passes of the fused CPU kernels. Importing this module imports Numba.

A pass takes one chunk, a block at a time, through small loops that each use SIMD. What one loop
leaves for the next stays in cache, so a stage that a run does not need costs it nothing, and one
compilation serves every mix of options. An empty array is an absent one.

The passes are serial and free of the GIL: Numba's own threads survive neither a fork nor two
callers at once.
"""

from typing import Any

import numba
import numpy as np

from scalcg_xp._arrays import Array
from scalcg_xp._numba import compiled, summing
from scalcg_xp._vectors.kernels import MOST_GROWTH
from scalcg_xp._vectors.protocol import MAXIMA, SCALARS, Reading

_BLOCK = 4096
_GMAX, _SCALED_GMAX, _SLOPE, _GG, _GY, _GD, _YY, _YD, _DD = map(
    Reading._fields.index,
    ("gmax", "scaled_gmax", "origin_slope", "gg", "gy", "gd", "yy", "yd", "dd"),
)
_SQUARES, _SHADOW_YY, _SHADOW_DD, _DP, _DQ = map(
    Reading._fields.index, ("squares", "shadow_yy", "shadow_dd", "dp", "dq")
)


def _integer_to_pointer(typing: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(signature.return_type))

    return numba.types.voidptr(address), generate


_pointer = numba.extending.intrinsic(_integer_to_pointer)


@compiled
def _row(address: int, start: int, stop: int, like: Array) -> Array:
    """A block of a kept vector."""
    return numba.carray(_pointer(address + start * like.itemsize), stop - start, like.dtype)


@compiled
def _bits(value: float) -> Any:
    """As integers, the bits of |value| order like the numbers, put NaN on top, and use SIMD."""
    return np.float64(abs(value)).view(np.int64)


@compiled
def _raise_to(row: Array, field: int, bits: Any) -> None:
    row[field] = np.int64(max(bits, _bits(row[field]))).view(np.float64)


@compiled
def _multiply(out: Array, a: Array, b: Array) -> None:
    for i in range(a.size):
        out[i] = a[i] * b[i]


@compiled
def trial(
    chunk: int, first: int, last: int, point: Array, x: Array, d: Array, scale: Array, step: float
) -> None:
    _along(point[first:last], x[first:last], d[first:last], scale[first:last], x.dtype.type(step))


@compiled
def _along(point: Array, x: Array, d: Array, scale: Array, step: float) -> None:
    for i in range(x.size):
        point[i] = x[i] + step * (scale[i] * d[i] if scale.size else d[i])


@compiled
def measure(
    chunk: int,
    first: int,
    last: int,
    table: Array,
    gradient: Array,
    old_gradient: Array,
    direction: Array,
    scale: Array,
    mg: Array,
    old_mg: Array,
    addresses: Array,
    diagonal: Array,
    shadow: Array,
    with_d: bool,
    unit: float,
) -> None:
    row = table[chunk]
    products = row[SCALARS:].reshape(4, (row.size - SCALARS) // 4)
    width = min(_BLOCK, last - first)
    scaled, columns = np.empty((2, width), direction.dtype), np.empty((4, width), shadow.dtype)
    for start in range(first, last, _BLOCK):
        stop = min(start + _BLOCK, last)
        g, old, d = gradient[start:stop], old_gradient[start:stop], direction[start:stop]
        if scale.size:
            _raise_to(row, _GMAX, _largest(g))
            _multiply(scaled[0], g, scale[start:stop])
            _multiply(scaled[1], old, scale[start:stop])
            g, old = scaled[0, : stop - start], scaled[1, : stop - start]
        top, gg, gy, yy, dd = _plain_sums(row, g, old, d)
        _raise_to(row, _SCALED_GMAX, top)
        if diagonal.size:
            _diagonal_sums(row, g, old, d, diagonal[start:stop], shadow[start:stop])
        else:
            if mg.size:
                gg, gy, yy = _preconditioned_sums(g, old, mg[start:stop], old_mg[start:stop])
            for field, part in ((_GG, gg), (_GY, gy), (_YY, yy), (_DD, dd)):
                row[field] += part
        if products.size:
            _fill_columns(columns, g, old, diagonal[start:stop], unit)
        for slot in range(products.shape[1]):
            s = _row(addresses[0, slot], start, stop, shadow)
            y = _row(addresses[1, slot], start, stop, shadow)
            _pair_sums(products, slot, s, y, columns[0], columns[1], columns[2], columns[3])
            if with_d and slot == 0:
                row[_DP] += _dot(d, s)
                row[_DQ] += _dot(d, y)
    if not scale.size:
        row[_GMAX] = row[_SCALED_GMAX]
    for k in range(SCALARS, row.size):
        row[k] /= unit


@compiled
def total(table: Array, f: float) -> Array:
    """A reading's numbers, from those of the chunks."""
    numbers = np.zeros(table.shape[1])
    for row in table:
        for k in range(MAXIMA):
            _raise_to(numbers, k, _bits(row[k]))
        for k in range(MAXIMA, row.size):
            numbers[k] += row[k]
    numbers[MAXIMA] = f
    return numbers


@compiled
def _largest(g: Array) -> Any:
    top = np.int64(0)
    for i in range(g.size):
        top = max(top, _bits(g[i]))
    return top


@summing
def _plain_sums(row: Array, gradient: Array, old_gradient: Array, direction: Array) -> Any:
    """Adds the sums that no metric changes to the row, and returns the others."""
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
    for field, part in ((_SLOPE, slope), (_GD, gd), (_YD, yd), (_SQUARES, gg)):
        row[field] += part
    return top, gg, gy, yy, dd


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


@compiled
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


@summing
def _dot(a: Array, b: Array) -> Any:
    total = a.dtype.type(0) * b.dtype.type(0)
    for i in range(a.size):
        total += a[i] * b[i]
    return total


@compiled
def advance(
    chunk: int,
    first: int,
    last: int,
    point: Array,
    x: Array,
    gradient: Array,
    old_gradient: Array,
    direction: Array,
    scale: Array,
    mg: Array,
    old_mg: Array,
    addresses: Array,
    diagonal: Array,
    shadow: Array,
    scalars: Array,
    weights: Array,
    slot: int,
    updates_shadow: bool,
) -> None:
    step, slide, next_step, of_g, of_y, of_d, size, d_factor, y_factor = scalars.astype(x.dtype)
    of_pairs = weights.astype(shadow.dtype)
    width = min(_BLOCK, last - first)
    work, sums = np.empty((2, width), x.dtype), np.empty((2, width), shadow.dtype)
    for start in range(first, last, _BLOCK):
        stop = min(start + _BLOCK, last)
        turned, y, d = work[0, : stop - start], work[1, : stop - start], direction[start:stop]
        sizes = scale[start:stop]
        _follow(turned, y, gradient[start:stop], old_gradient[start:stop], sizes, slide, of_g, of_y)
        if mg.size:
            _follow(turned, y, mg[start:stop], old_mg[start:stop], sizes, slide, of_g, of_y)
        if weights.size or diagonal.size:
            sums[:] = 0
            for k in range(weights.shape[1]):
                kept_s = _row(addresses[0, k], start, stop, shadow)
                kept_y = _row(addresses[1, k], start, stop, shadow)
                _accumulate(sums[0], sums[1], of_pairs[0, k], kept_s, of_pairs[1, k], kept_y)
            _add_memory(turned, sums[0], sums[1], size, diagonal[start:stop])
        if slot >= 0:
            kept_s = _row(addresses[0, slot], start, stop, shadow)
            kept_y = _row(addresses[1, slot], start, stop, shadow)
            _keep(kept_s, kept_y, d, y, d_factor, y_factor)
            if updates_shadow:
                _update_shadow(shadow[start:stop], kept_s, kept_y)
        _move(point[start:stop], x[start:stop], d, turned, sizes, step, of_d, next_step)


@compiled
def _follow(
    turned: Array,
    change: Array,
    new: Array,
    old: Array,
    scale: Array,
    slide: float,
    of_g: float,
    of_y: float,
) -> None:
    """Bring `old` to the new x, and start the new direction."""
    for i in range(new.size):
        g = new[i]
        y = g - old[i]
        old[i] = g + slide * y if slide else g
        if scale.size:
            g, y = scale[i] * g, scale[i] * y
        turned[i], change[i] = of_g * g + of_y * y, y


@compiled
def _accumulate(of_s: Array, of_y: Array, a: float, s: Array, b: float, y: Array) -> None:
    for i in range(s.size):
        of_s[i] += a * s[i]
        of_y[i] += b * y[i]


@compiled
def _add_memory(turned: Array, of_s: Array, of_y: Array, size: float, diagonal: Array) -> None:
    for i in range(turned.size):
        inner = turned[i] + size * of_y[i]
        turned[i] = (diagonal[i] * inner if diagonal.size else inner) + size * of_s[i]


@compiled
def _keep(s: Array, y: Array, d: Array, change: Array, d_factor: float, y_factor: float) -> None:
    for i in range(s.size):
        s[i], y[i] = d_factor * d[i], y_factor * change[i]


@compiled
def _update_shadow(shadow: Array, s: Array, y: Array) -> None:
    one, least = shadow.dtype.type(1), shadow.dtype.type(1 / MOST_GROWTH)
    for i in range(s.size):
        w = shadow[i]
        shadow[i] = w / max(y[i] * y[i] * w - s[i] * s[i] / w + one, least)


@compiled
def _move(
    point: Array,
    x: Array,
    direction: Array,
    turned: Array,
    scale: Array,
    step: float,
    of_d: float,
    next_step: float,
) -> None:
    for i in range(x.size):
        d = direction[i]
        new_d = turned[i] + of_d * d if of_d else turned[i]  # the old d may hold an inf
        moved = x[i] + step * (scale[i] * d if scale.size else d)
        x[i], direction[i] = moved, new_d
        point[i] = moved + next_step * (scale[i] * new_d if scale.size else new_d)


@compiled
def gram(
    chunk: int, first: int, last: int, table: Array, addresses: Array, diagonal: Array
) -> None:
    sums, weighted = table[chunk], np.empty(_BLOCK, diagonal.dtype)
    for start in range(first, last, _BLOCK):
        stop = min(start + _BLOCK, last)
        for j in range(len(sums)):
            _multiply(weighted, _row(addresses[1, j], start, stop, diagonal), diagonal[start:stop])
            for i in range(j + 1):
                total = sums[i, j] + _dot(_row(addresses[1, i], start, stop, diagonal), weighted)
                sums[i, j] = sums[j, i] = total
