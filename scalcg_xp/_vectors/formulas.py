"""What the passes do to one block of the vectors, in Array API calls alone.

A block is a slice of mutable arrays, or `WHOLE`. Whole arrays may be immutable: `+=` then rebinds
the name. The scalars may be JAX's tracers, so only a float is ever asked whether it is zero.
"""

from typing import NamedTuple

from scalcg_xp._arrays import Array, Namespace, copied
from scalcg_xp._vectors.box import Box
from scalcg_xp._vectors.kernels import MOST_GROWTH, Vectors
from scalcg_xp._vectors.protocol import NewPair, StepUpdate

WHOLE = slice(None)


class Terms(NamedTuple):
    """What goes into `InnerProducts`. `unpacking.py` knows the order."""

    sizes: list[Array]  # their largest magnitudes are wanted; the first may stand twice
    factors: list[tuple[Array, Array]]  # and their inner products
    columns: list[Array]  # g and y and, with a diagonal, Dg and Dy


class _ProjectedTrial(NamedTuple):
    """A trial in a box."""

    point: Array
    stopped: Array  # by a bound
    chord: Array
    held: Array
    g: Array
    before: Array  # g - y


def cut(vector: Array, block: slice) -> Array:
    return vector if block is WHOLE else vector[block]


def put(vector: Array, block: slice, values: Array) -> Array:
    """Store `values` in a block of `vector`. A whole array is returned as it is, without a copy."""
    if block is WHOLE:
        return values
    vector[block] = values
    return vector


def on_path(xp: Namespace, v: Vectors, block: slice, step: float) -> Array:
    point = _stride(v, block, step)
    point += v.x if block is WHOLE else v.x[block]
    return v.box.cut(block).clip(xp, point) if v.box else point


def _stride(v: Vectors, block: slice, step: float) -> Array:
    stride = step * (v.d if block is WHOLE else v.d[block])
    if v.scale is not None:
        stride *= cut(v.scale, block)
    return stride


def _is_zero(value: float) -> bool:
    return isinstance(value, float) and value == 0


def _project(xp: Namespace, v: Vectors, block: slice, box: Box) -> _ProjectedTrial:
    x, d, old, g = (cut(vector, block) for vector in (v.x, v.d, v.g, v.trial_g))
    aim = _stride(v, block, v.trial_step) + x
    point = box.clip(xp, aim)
    stopped, held = point != aim, box.holds(point, g)
    stride = v.trial_step if v.scale is None else v.trial_step * cut(v.scale, block)
    chord, free = xp.where(stopped, (point - x) / stride, d), xp.where(held, 0.0, g)
    if v.mg is None:
        before = xp.where(held | (chord == 0), free, old)
    else:
        before = xp.where(box.holds(x, old), 0.0, old)
    return _ProjectedTrial(point, stopped, chord, held, free, before)


def terms(
    xp: Namespace, v: Vectors, block: slice, with_x: bool, first_pair: tuple[Array, Array] | None
) -> Terms:
    old, g, d = v.g, v.trial_g, v.d
    if block is not WHOLE:
        old, g, d = old[block], g[block], d[block]
    scale = None if v.scale is None else cut(v.scale, block)
    line, before, sizes, last = d, old, [g, g], []
    if v.box:
        box = v.box.cut(block)
        at, room = _project(xp, v, block, box), box.distance(xp, cut(v.x, block), d > 0)
        shares = xp.where(d == 0, 0.0, _stride(v, block, v.trial_step) / room)
        sizes = [box.projected(xp, at.point, g), g, shares]
        last = [(g if scale is None else scale * g, xp.where(at.stopped, 0.0, d))]
        g, before, d = at.g, at.before, at.chord
    if with_x:
        at_origin = v.trial_step == 0
        if isinstance(v.trial_step, float):
            at_x = g if at_origin else before
        else:
            at_x = xp.where(at_origin, g, before)
        last.append((abs(at_x), abs(cut(v.x, block))))
    y = g - before
    if scale is not None:
        old, g, y = scale * old, scale * g, scale * y
    sizes[1], mg, my, spread, more, columns = g, g, y, d, [], [g, y]
    if v.diagonal is not None:
        diagonal, shadow = cut(v.diagonal, block), cut(v.shadow, block)
        if diagonal.dtype != g.dtype:  # mixed types would be converted in each operation
            diagonal, shadow = xp.astype(diagonal, g.dtype), xp.astype(shadow, g.dtype)
        mg, my, spread = diagonal * g, diagonal * y, d / diagonal
        more, columns = [(g, g), (y, shadow * y), (d, d / shadow)], [g, y, mg, my]
    elif v.mg is not None:
        mg = cut(v.trial_mg, block)
        my, more = mg - cut(v.mg, block), [(g, g)]
    elif first_pair:
        more = [(d, cut(kept, block)) for kept in first_pair]
    factors = [(old, line), (g, mg), (y, mg), (g, d), (y, my), (y, d), (d, spread), *more]
    return Terms(sizes, factors + ([(old, d), *last] if v.box else last), columns)


def narrowed(
    xp: Namespace, v: Vectors, block: slice, columns: list[Array], unit: float
) -> list[Array]:
    """The columns in float32, for the products with pairs that are."""
    narrow = [xp.astype(unit * column, xp.float32) for column in columns[:2]]
    return narrow + [cut(v.diagonal, block) * column for column in narrow[: len(columns) - 2]]


def advance(
    xp: Namespace, v: Vectors, block: slice, move: StepUpdate, sums: list[Array], dtype: Array
) -> tuple[Array, Array] | None:
    """Update x, g, d and the shadow, and return any pair to keep, in `dtype`.

    `sums` is empty, or the weighted sums of the s_i and of the y_i.
    """
    g, d, box = cut(v.trial_g, block), cut(v.d, block), v.box and v.box.cut(block)
    at = box and _project(xp, v, block, box)
    x = at.point if at and _is_zero(move.slide) else on_path(xp, v, block, move.step)
    v.x = put(v.x, block, x)
    v.g, y = _follow(xp, v.g, g, block, move.slide)
    if at:
        g, y, d = at.g, at.g - at.before, at.chord
    if v.mg is not None:
        g = cut(v.trial_mg, block)
        v.mg, y = _follow(xp, v.mg, g, block, move.slide)
    elif v.scale is not None:
        scale = cut(v.scale, block)
        g, y = scale * g, scale * y
    of_g, of_y, of_d = move.direction
    new_direction = of_g * g
    if not _is_zero(of_y):
        new_direction += of_y * y
    if sums:
        new_direction += sums[1]
    if v.diagonal is not None:
        new_direction *= cut(v.diagonal, block)
    if sums:
        new_direction += sums[0]
    pair = move.keep and _kept(xp, v, block, move.keep, d, y, dtype)
    # The old d may hold an inf.
    if not isinstance(of_d, float):
        new_direction += xp.where(of_d == 0, 0.0, of_d * d)
    elif of_d:
        new_direction += of_d * d
    if box and at:
        new_direction = xp.where(at.held | box.holds(x, -new_direction), 0.0, new_direction)
    v.d = put(v.d, block, new_direction)
    return pair


def _follow(
    xp: Namespace, old: Array, new: Array, block: slice, slide: float
) -> tuple[Array, Array]:
    """`old` brought to the new x, and its change up to the trial point."""
    change = new - cut(old, block)
    if _is_zero(slide):
        return put(old, block, copied(xp, new) if block is WHOLE else new), change
    slid = slide * change
    slid += new
    return put(old, block, slid), change


def _kept(
    xp: Namespace, v: Vectors, block: slice, keep: NewPair, d: Array, y: Array, dtype: Array
) -> tuple[Array, Array]:
    s, y = keep.d_factor * d, keep.y_factor * y
    if s.dtype != dtype:
        s, y = xp.astype(s, dtype), xp.astype(y, dtype)
    if keep.updates_shadow:
        shadow = cut(v.shadow, block)
        shrink, growth = y * y, s * s
        shrink *= shadow
        growth /= shadow
        shrink -= growth
        shrink += 1.0
        least = 1 / MOST_GROWTH
        v.shadow = put(v.shadow, block, shadow / xp.where(shrink > least, shrink, least))
    return s, y


def in_parts(xp: Namespace, a: Array, b: Array) -> tuple[Array, Array, Array]:
    """Three numbers that stay within float32, and whose product is a.b."""
    size_a, size_b = xp.max(abs(a)) + 1e-37, xp.max(abs(b)) + 1e-37
    return xp.sum((a / size_a) * (b / size_b)), size_a, size_b
