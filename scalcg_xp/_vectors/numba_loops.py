"""The compiled passes of the fused CPU kernels. Importing this module imports Numba.

A pass takes one chunk, a block at a time, through small loops that each use SIMD. What one loop
leaves for the next stays in cache, so a stage that a run does not need costs it nothing, and one
compilation serves every mix of options. An empty array is an absent one.

The passes are serial and free of the GIL: Numba's own threads survive neither a fork nor two
callers at once. All is in one file, since Numba's cache notices no change in another.
"""

from typing import Any

import numba
import numpy as np

from scalcg_xp._arrays import Array
from scalcg_xp._numba import compiled, inner, summing
from scalcg_xp._vectors.kernels import MOST_GROWTH
from scalcg_xp._vectors.protocol import MAXIMA, SCALARS, Reading

_BLOCK = 4096
_STAGGER = 80  # keeps the rows of work space from competing for the same lines of cache
_GMAX, _SCALED_GMAX, _SLOPE, _GG, _GY, _GD, _YY, _YD, _DD = map(
    Reading._fields.index,
    ("gmax", "scaled_gmax", "origin_slope", "gg", "gy", "gd", "yy", "yd", "dd"),
)
_REACH, _CHORD_SLOPE, _PATH_SLOPE = map(
    Reading._fields.index, ("reach", "chord_slope", "path_slope")
)
_SENSITIVITY = Reading._fields.index("sensitivity")
_SQUARES, _SHADOW_YY, _SHADOW_DD, _DP, _DQ = map(
    Reading._fields.index, ("squares", "shadow_yy", "shadow_dd", "dp", "dq")
)


def _integer_to_pointer(typing: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(signature.return_type))

    return numba.types.voidptr(address), generate


_pointer = numba.extending.intrinsic(_integer_to_pointer)


@inner
def _row(address: int, start: int, stop: int, like: Array) -> Array:
    """A block of a kept vector."""
    return numba.carray(_pointer(address + start * like.itemsize), stop - start, like.dtype)


@inner
def _bits(value: float) -> Any:
    """As integers, the bits of |value| order like the numbers, put NaN on top, and use SIMD."""
    return np.float64(abs(value)).view(np.int64)


@inner
def _raise_to(row: Array, field: int, bits: Any) -> None:
    row[field] = np.int64(max(bits, _bits(row[field]))).view(np.float64)


@inner
def _multiply(out: Array, a: Array, b: Array) -> None:
    for i in range(a.size):
        out[i] = a[i] * b[i]


@inner
def _sides(lower: Array, upper: Array, width: int) -> Array:
    """A block of each side that is one number."""
    sides = np.empty((2, width if lower.size else 0), lower.dtype)
    for i in range(sides.shape[1]):
        sides[0, i], sides[1, i] = lower[0], upper[0]
    return sides


@inner
def _side(side: Array, constant: Array, start: int, stop: int) -> Array:
    return side[start:stop] if side.size > 1 else constant[: stop - start]


@inner
def _inside(value: float, low: float, high: float) -> float:
    return low if value < low else high if value > high else value


@inner
def _holds(x: float, gradient: float, low: float, high: float) -> bool:
    return ((x <= low) & (gradient >= 0)) | ((x >= high) & (gradient <= 0))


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
    sides = _sides(lower, upper, _BLOCK + _STAGGER)
    for start in range(first, last, _BLOCK):
        stop = min(start + _BLOCK, last)
        out = point[start:stop]
        _along(out, x[start:stop], d[start:stop], scale[start:stop], x.dtype.type(step))
        low, high = _side(lower, sides[0], start, stop), _side(upper, sides[1], start, stop)
        for i in range(low.size):
            out[i] = _inside(out[i], low[i], high[i])


@inner
def _land(
    x: float, d: float, w: float, low: float, high: float, step: float, per_step: float
) -> Any:
    """One variable's trial point and chord, rounded as `trial` rounds them."""
    aim = x + step * (w * d)
    point = _inside(aim, low, high)
    return point, (point - x) * (per_step / w) if point != aim else d


@summing
def _box_sums(
    row: Array,
    landed: Array,
    x: Array,
    direction: Array,
    gradient: Array,
    old_gradient: Array,
    scale: Array,
    low: Array,
    high: Array,
    step: float,
    preconditioned: bool,
) -> None:
    """The rows of `landed` become the trial's g, g - y and chord."""
    free, before, chords = landed[0], landed[1], landed[2]
    zero, one = x.dtype.type(0), x.dtype.type(1)
    top = reach = np.int64(0)
    slope = chord_slope = path_slope = np.float64(0)
    for i in range(x.size):
        here, g, old, d, below, above = (
            x[i],
            gradient[i],
            old_gradient[i],
            direction[i],
            low[i],
            high[i],
        )
        w = scale[i] if scale.size else one
        point, chord = _land(here, d, w, below, above, step, one / step)
        room = above - point if g < 0 else point - below
        held = _holds(point, g, below, above)
        free[i], before[i], chords[i] = (
            zero if held else g,
            zero if held else g if chord == 0 else old,
            chord,
        )
        top = max(top, _bits((room if room < abs(g) else abs(g)) + zero * g))
        share = w * d / (above - here if d > 0 else here - below)
        reach = max(reach, _bits(step * share if d != 0 else zero))
        slope += np.float64(w * old) * d
        chord_slope += np.float64(w * old) * chord
        path_slope += np.float64(w * g) * (d if chord == d else zero)
    for i in range(x.size if preconditioned else 0):
        before[i] = zero if _holds(x[i], old_gradient[i], low[i], high[i]) else old_gradient[i]
    _raise_to(row, _GMAX, top)
    _raise_to(row, _REACH, reach)
    for field, part in ((_SLOPE, slope), (_CHORD_SLOPE, chord_slope), (_PATH_SLOPE, path_slope)):
        row[field] += part


@inner
def _along(point: Array, x: Array, d: Array, scale: Array, step: float) -> None:
    for i in range(x.size):
        point[i] = x[i] + step * (scale[i] * d[i] if scale.size else d[i])


@compiled
def measure(
    chunk: int,
    first: int,
    last: int,
    table: Array,
    x: Array,
    lower: Array,
    upper: Array,
    trial_step: float,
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
    with_x: bool,
    unit: float,
) -> None:
    row = table[chunk]
    products = row[SCALARS:].reshape(4, (row.size - SCALARS) // 4)
    width = min(_BLOCK, last - first) + _STAGGER
    scaled, columns = np.empty((2, width), direction.dtype), np.empty((4, width), shadow.dtype)
    sides, landed = _sides(lower, upper, width), np.empty((3, width * (lower.size > 0)), x.dtype)
    reached = x.dtype.type(trial_step)
    for start in range(first, last, _BLOCK):
        stop = min(start + _BLOCK, last)
        g, old, d = gradient[start:stop], old_gradient[start:stop], direction[start:stop]
        if lower.size:
            low, high = _side(lower, sides[0], start, stop), _side(upper, sides[1], start, stop)
            inputs = x[start:stop], d, g, old, scale[start:stop], low, high, reached
            _box_sums(row, landed, *inputs, mg.size > 0)
            g, old, d = landed[0, : g.size], landed[1, : g.size], landed[2, : g.size]
        elif scale.size:
            _raise_to(row, _GMAX, _largest(g))
        if with_x:
            row[_SENSITIVITY] += _sensitivity(old if trial_step else g, x[start:stop])
        if scale.size:
            _multiply(scaled[0], g, scale[start:stop])
            _multiply(scaled[1], old, scale[start:stop])
            g, old = scaled[0, : stop - start], scaled[1, : stop - start]
        top, slope, gg, gy, yy, dd = _plain_sums(row, g, old, d)
        row[_SLOPE] += 0.0 if lower.size else slope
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
    if not lower.size:
        row[_CHORD_SLOPE], row[_PATH_SLOPE] = row[_SLOPE], row[_GD]
        row[_GMAX] = row[_GMAX if scale.size else _SCALED_GMAX]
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


@inner
def _largest(g: Array) -> Any:
    top = np.int64(0)
    for i in range(g.size):
        top = max(top, _bits(g[i]))
    return top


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
    lower: Array,
    upper: Array,
    trial_step: float,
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
    width = min(_BLOCK, last - first) + _STAGGER
    work, sums = np.empty((2, width), x.dtype), np.empty((2, width), shadow.dtype)
    sides, landed = _sides(lower, upper, width), np.empty((3, width * (lower.size > 0)), x.dtype)
    reached = x.dtype.type(trial_step)
    for start in range(first, last, _BLOCK):
        stop = min(start + _BLOCK, last)
        turned, y, d = work[0, : stop - start], work[1, : stop - start], direction[start:stop]
        g, old, here, sizes = (
            gradient[start:stop],
            old_gradient[start:stop],
            x[start:stop],
            scale[start:stop],
        )
        low, high = _side(lower, sides[0], start, stop), _side(upper, sides[1], start, stop)
        chord = landed[0, : d.size] if lower.size else d
        if lower.size:
            inputs = here, d, g, old, sizes, low, high, reached
            _follow_in_box(turned, y, landed, *inputs, slide, of_g, of_y)
        else:
            _follow(turned, y, g, old, sizes, slide, of_g, of_y)
        if mg.size:
            _follow(turned, y, mg[start:stop], old_mg[start:stop], sizes, slide, of_g, of_y)
        if weights.size or diagonal.size:
            sums.fill(0)
            for k in range(weights.shape[1]):
                kept_s = _row(addresses[0, k], start, stop, shadow)
                kept_y = _row(addresses[1, k], start, stop, shadow)
                _accumulate(sums[0], sums[1], of_pairs[0, k], kept_s, of_pairs[1, k], kept_y)
            _add_memory(turned, sums[0], sums[1], size, diagonal[start:stop])
        if slot >= 0:
            kept_s = _row(addresses[0, slot], start, stop, shadow)
            kept_y = _row(addresses[1, slot], start, stop, shadow)
            _keep(kept_s, kept_y, chord, y, d_factor, y_factor)
            if updates_shadow:
                _update_shadow(shadow[start:stop], kept_s, kept_y)
        if lower.size:
            _move_in_box(
                point[start:stop], here, d, turned, landed, sizes, low, high, step, of_d, next_step
            )
        else:
            _move(point[start:stop], here, d, turned, sizes, step, of_d, next_step)


@inner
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


@inner
def _accumulate(of_s: Array, of_y: Array, a: float, s: Array, b: float, y: Array) -> None:
    for i in range(s.size):
        of_s[i] += a * s[i]
        of_y[i] += b * y[i]


@inner
def _add_memory(turned: Array, of_s: Array, of_y: Array, size: float, diagonal: Array) -> None:
    for i in range(turned.size):
        inner = turned[i] + size * of_y[i]
        turned[i] = (diagonal[i] * inner if diagonal.size else inner) + size * of_s[i]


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


@inner
def _follow_in_box(
    turned: Array,
    change: Array,
    landed: Array,
    x: Array,
    direction: Array,
    gradient: Array,
    old: Array,
    scale: Array,
    low: Array,
    high: Array,
    step: float,
    slide: float,
    of_g: float,
    of_y: float,
) -> None:
    """As `_follow`. The rows of `landed` become the chord, and 1 where a variable is held."""
    chords, holding, zero, one = landed[0], landed[1], x.dtype.type(0), x.dtype.type(1)
    for i in range(x.size):
        g, w, below, above = gradient[i], scale[i] if scale.size else one, low[i], high[i]
        point, chord = _land(x[i], direction[i], w, below, above, step, one / step)
        y, held = g - old[i], _holds(point, g, below, above)
        old[i] = g + slide * y if slide else g
        g, y = zero if held else w * g, zero if held | (chord == 0) else w * y
        turned[i], change[i] = of_g * g + of_y * y, y
        chords[i], holding[i] = chord, one if held else zero


@inner
def _move_in_box(
    point: Array,
    x: Array,
    direction: Array,
    turned: Array,
    landed: Array,
    scale: Array,
    low: Array,
    high: Array,
    step: float,
    of_d: float,
    next_step: float,
) -> None:
    chords, holding, zero, one = landed[0], landed[1], x.dtype.type(0), x.dtype.type(1)
    for i in range(x.size):
        w, below, above = scale[i] if scale.size else one, low[i], high[i]
        moved = _inside(x[i] + step * (w * direction[i]), below, above)
        new_d = turned[i] + of_d * chords[i] if of_d else turned[i]
        new_d = zero if (holding[i] != 0) | _holds(moved, -new_d, below, above) else new_d
        x[i], direction[i] = moved, new_d
        point[i] = _inside(moved + next_step * (w * new_d), below, above)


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
