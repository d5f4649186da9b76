"""What the passes do to one block of the vectors, in Array API calls alone.

A block is a slice of mutable arrays, or `WHOLE`. Whole arrays may be immutable: `+=` then rebinds
the name. The scalars may be JAX's tracers, so only a float is ever asked whether it is zero.
"""

from typing import NamedTuple

from scalcg_xp._basics.arrays import Array, Namespace, add_scaled, at_least, cast, clipped, copied
from scalcg_xp._kernels.scalars import DIAGONAL_RANGE, FORGETTING, MOST_GROWTH
from scalcg_xp._vectors import Box, NewPair, StepUpdate, Vectors

WHOLE = slice(None)
_TINY = {False: 1e-307, True: 1e-37}  # by whether it is float32: just above the subnormal numbers


class Projection(NamedTuple):
    """What the bounds do to a trial. It is in the caller's units."""

    point: Array
    gradient: Array  # point - clip(point - gradient)
    free: Array  # not held
    unstopped: Array  # d, but zero where a bound stopped the variable
    # For each finite side: the move toward it, over the distance that is left at the trial.
    closing: list[Array]
    by_factor: bool  # masks were applied as factors, which is quicker but makes NaN of inf


class Trial(NamedTuple):
    """What *measure* and *advance* both need of the latest evaluation, in the scaled variables."""

    g: Array  # zero where a variable is held
    y: Array  # and also where it did not move
    chord: Array  # d, where no bound stopped it
    projection: Projection | None = None


class Summands(NamedTuple):
    """What goes into `InnerProducts`. `unpacking.py` knows the order."""

    sizes: list[Array]  # their largest entries are wanted
    factors: list[tuple[Array, Array]]  # and their inner products
    columns: list[Array]  # g and y and, with a diagonal, Dg and Dy


def cut(vector: Array, block: slice) -> Array:
    return vector if block is WHOLE else vector[block]


def put(vector: Array, block: slice, values: Array) -> Array:
    """Store `values` in a block of `vector`. A whole array is returned as it is, without a copy."""
    if block is WHOLE:
        return values
    vector[block] = values
    return vector


def on_path(xp: Namespace, v: Vectors, block: slice, step: float) -> Array:
    """x + step d, clipped to the box."""
    point = step * (v.d if block is WHOLE else v.d[block])
    if v.scale is not None:
        point *= cut(v.scale, block)
    point += v.x if block is WHOLE else v.x[block]
    return point if v.box is None else v.box.cut(block).clip(xp, point)


def _is_zero(value: float) -> bool:
    return isinstance(value, float) and value == 0


def _masked(xp: Namespace, values: Array, mask: Array, by_factor: bool) -> Array:
    if not by_factor:
        return xp.where(mask, values, 0.0)
    masked = cast(xp, mask, values.dtype)
    masked *= values
    return masked


def trial_of(xp: Namespace, v: Vectors, block: slice, on_host: bool = False) -> Trial:
    """`on_host` allows two short cuts: reading the arrays to skip work, and masks as factors."""
    g, old, d = v.trial_g, v.g, v.d
    if block is not WHOLE:
        g, old, d = g[block], old[block], d[block]
    at = Trial(g, g - old, d) if v.box is None else _in_box(xp, v, block, v.box.cut(block), on_host)
    if v.scale is None:
        return at
    scale = cut(v.scale, block)
    return Trial(scale * at.g, scale * at.y, at.chord, at.projection)


def finite_sides(xp: Namespace, box: Box, dtype: Array) -> list[tuple[Array, float, Array]]:
    """Each with a tiny step into the box, and the function that limits a gradient by its gap."""
    tiny = _TINY[dtype == xp.float32]
    sides = (box.lower, tiny, xp.minimum), (box.upper, -tiny, xp.maximum)
    return [each for each in sides if not (isinstance(each[0], float) and abs(each[0]) == xp.inf)]


def _in_box(xp: Namespace, v: Vectors, block: slice, box: Box, on_host: bool) -> Trial:
    x, d, old, g = cut(v.x, block), cut(v.d, block), cut(v.g, block), cut(v.trial_g, block)
    move = v.trial_step * d
    if v.scale is not None:
        move *= cut(v.scale, block)
    aim = move + x
    point = box.clip(xp, aim)
    stopped, chord, unstopped = point != aim, d, d
    if not on_host or xp.count_nonzero(stopped):
        stride = v.trial_step if v.scale is None else v.trial_step * cut(v.scale, block)
        chord = xp.where(stopped, (point - x) / stride, d)
        unstopped = _masked(xp, d, ~stopped, on_host)
    projected, closing = g, []
    back = -move
    for side, inward, limited in finite_sides(xp, box, g.dtype):
        gap = point - side
        projected = limited(projected, gap)
        gap += inward  # or a variable that rests on the bound would give 0 / 0
        closing.append(back / gap)
    free = (projected != 0) | (g == 0)
    free_g = _masked(xp, g, free, on_host)
    if v.mg is None:
        y = _masked(xp, g - old, free & (chord != 0), on_host)
    else:
        y = free_g - xp.where(box.holds(x, old), 0.0, old)
    return Trial(free_g, y, chord, Projection(point, projected, free, unstopped, closing, on_host))


def terms(
    xp: Namespace,
    v: Vectors,
    block: slice,
    at: Trial,
    with_x: bool,
    first_pair: tuple[Array, Array] | None,
) -> Summands:
    g, y, d, projection = at
    old, line, raw = (
        (v.g, v.d, v.trial_g) if block is WHOLE else (v.g[block], v.d[block], v.trial_g[block])
    )
    sizes, last = [abs(g)], []
    if projection:
        sizes += [abs(projection.gradient), *projection.closing]
        if not projection.by_factor:  # a gradient may be infinite where it holds a variable
            old, raw = xp.where(line != 0, old, 0.0), xp.where(projection.unstopped != 0, raw, 0.0)
    elif v.scale is not None:
        sizes.append(abs(raw))
    if with_x:  # at x itself, the gradient is the new one
        before = g - y if projection or v.scale is not None else old
        if isinstance(v.trial_step, float):
            at_x = before if v.trial_step else g
        else:
            at_x = xp.where(v.trial_step == 0, g, before)
        x = cut(v.x, block)
        last = [(abs(at_x), abs(x if v.scale is None else x / cut(v.scale, block)))]
    if v.scale is not None:
        old, raw = cut(v.scale, block) * old, cut(v.scale, block) * raw
    mg, my, spread, more, columns = g, y, d, [], [g, y]
    if v.diagonal is not None:
        diagonal, shadow = cut(v.diagonal, block), cut(v.shadow, block)
        if diagonal.dtype != g.dtype:  # mixed types would be converted in each operation
            diagonal, shadow = cast(xp, diagonal, g.dtype), cast(xp, shadow, g.dtype)
        mg, my, spread = diagonal * g, diagonal * y, d / diagonal
        more, columns = [(g, g), (y, shadow * y), (d, d / shadow)], [g, y, mg, my]
    elif v.mg is not None:
        mg = cut(v.trial_mg, block)
        my, more = mg - cut(v.mg, block), [(g, g)]
    elif first_pair:
        more = [(d, cut(kept, block)) for kept in first_pair]
    if projection:
        more += [(old, d), (raw, projection.unstopped)]
    factors = [(old, line), (g, mg), (y, mg), (g, d), (y, my), (y, d), (d, spread), *more, *last]
    return Summands(sizes, factors, columns)


def advance(
    xp: Namespace,
    v: Vectors,
    block: slice,
    at: Trial,
    move: StepUpdate,
    sums: list[Array],
    dtype: Array,
) -> tuple[Array, Array] | None:
    """Update x, g, d and the shadow, and return any pair to keep, in `dtype`.

    `sums` is empty, or the weighted sums of the s_i and of the y_i, which this may overwrite.
    """
    g, y, d, projection = at
    slid = not _is_zero(move.slide)
    x = projection.point if projection and not slid else on_path(xp, v, block, move.step)
    v.x = put(v.x, block, x)
    raw = cut(v.trial_g, block)
    change = y if not slid or (projection is None and v.scale is None) else raw - cut(v.g, block)
    if slid and projection and not projection.by_factor:
        change = xp.where(xp.isfinite(change), change, 0.0)
    v.g = _interpolated(xp, v.g, block, raw, change, move.slide)
    if v.mg is not None:
        g = cut(v.trial_mg, block)
        y = g - cut(v.mg, block)
        v.mg = _interpolated(xp, v.mg, block, g, y, move.slide)
    of_g, of_y, of_d = move.direction
    new_d = add_scaled(sums[1], of_g, g) if sums else of_g * g
    if not _is_zero(of_y):
        new_d = add_scaled(new_d, of_y, y)
    if v.diagonal is not None:
        new_d *= v.diagonal if block is WHOLE else v.diagonal[block]
    if sums:
        new_d += sums[0]
    pair = move.keep and new_pair(xp, v, block, move.keep, d, y, dtype)
    if not isinstance(of_d, float):
        new_d += xp.where(of_d == 0, 0.0, of_d * d)
    elif of_d:  # the old d may hold an inf
        new_d = add_scaled(new_d, of_d, d)
    if projection and v.box:
        movable = projection.free & ~v.box.cut(block).blocks(x, new_d)
        new_d = _masked(xp, new_d, movable, projection.by_factor)
    v.d = put(v.d, block, new_d)
    return pair


def _interpolated(
    xp: Namespace, old: Array, block: slice, new: Array, change: Array, slide: float
) -> Array:
    """`old` brought to the new x, from its value at the trial and its change up to there."""
    if _is_zero(slide):
        return put(old, block, copied(xp, new) if block is WHOLE else new)
    slid = slide * change
    slid += new
    return put(old, block, slid)


def new_pair(
    xp: Namespace, v: Vectors, block: slice, keep: NewPair, d: Array, y: Array, dtype: Array
) -> tuple[Array, Array]:
    s, y = keep.d_factor * d, keep.y_factor * y
    if s.dtype != dtype:
        s, y = cast(xp, s, dtype), cast(xp, y, dtype)
    if v.shadow is not None:
        shadow = cut(v.shadow, block)
        shrink, growth = y * y, s * s
        shrink *= shadow
        growth /= shadow
        shrink -= growth
        shrink += 1.0
        v.shadow = put(v.shadow, block, shadow / at_least(xp, shrink, 1 / MOST_GROWTH))
    return s, y


def usable_gradient(xp: Namespace, v: Vectors, block: slice, g: Array, step: float) -> Array:
    usable = xp.isfinite(g)
    if v.box:
        usable &= ~v.box.cut(block).holds(on_path(xp, v, block, step), g)
    g = xp.where(usable, g, 0.0)
    return g if v.scale is None else cut(v.scale, block) * g


def chord(xp: Namespace, v: Vectors) -> Array:
    """Of the latest trial."""
    return v.d if v.box is None else trial_of(xp, v, WHOLE).chord


def renewed(xp: Namespace, shadow: Array) -> Array:
    """The next diagonal."""
    forgetting = (1 - FORGETTING) + 2 * FORGETTING / (shadow + 1)
    return clipped(xp, shadow * forgetting, 1 / DIAGONAL_RANGE, DIAGONAL_RANGE)


def in_parts(xp: Namespace, a: Array, b: Array) -> tuple[Array, Array, Array]:
    """Three numbers that stay within float32, and whose product is a.b."""
    size_a, size_b = xp.max(abs(a)) + 1e-37, xp.max(abs(b)) + 1e-37
    return xp.sum((a / size_a) * (b / size_b)), size_a, size_b
