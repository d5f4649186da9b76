"""The formulas under `jax.jit`. Importing this imports JAX.

Every coefficient is data, so a program is compiled again only for another number of slabs or
another set of vectors. Its leading arguments are donated, and so updated in place. `coefficients`
has three rows: the weights of the s_i, those of the y_i, and the `Scalars`.
"""

from collections.abc import Callable
from dataclasses import fields
from functools import partial
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp

from scalcg_xp._basics.arrays import Array
from scalcg_xp._kernels.portable import formulas
from scalcg_xp._kernels.portable.formulas import WHOLE
from scalcg_xp._vectors import NO_PAIRS, Box, NewPair, StepUpdate, Vectors, max_step

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Named: TypeAlias = dict[str, Any]
_Slabs: TypeAlias = list[tuple[Array, Array]]

_NOT_READ = "pairs", "box", "anchor", "trial_step", "trial_work"
_NAMES = tuple(field.name for field in fields(Vectors) if field.name not in _NOT_READ)
# Up to this many rows, XLA fuses an explicit sum into one loop, which is faster than its matmul.
_UNROLLED_ROWS = 10

# A GPU's default for float32 products keeps three digits.
_matmul = partial(jnp.matmul, precision="highest")


class Scalars(NamedTuple):
    """All but the first four are for *advance* alone."""

    next_step: float
    max_step: float
    lower: float  # of a side that is a number
    upper: float
    trial_step: float = 0.0
    step: float = 0.0
    anchor_step: float = 0.0
    slide: float = 0.0
    of_g: float = 0.0
    of_y: float = 0.0
    of_d: float = 0.0
    size: float = 0.0  # the factor that was taken out of the weights
    d_factor: float = 0.0
    y_factor: float = 0.0
    row: float = 0.0  # of the new pair, in its slab


class Switches(NamedTuple):
    with_x: bool
    with_d: bool
    in_parts: bool
    in_one_loop: bool


def named(v: Vectors, *names: str) -> _Named:
    """These vectors, or all, and the box. A side that is a number goes with the `Scalars`."""
    box = v.box and Box(*(None if isinstance(side, float) else side for side in v.box))
    return {name: getattr(v, name) for name in names or _NAMES} | {"box": box}


def _jit(*donated: str, static: str | None = None) -> Callable[[_Function], _Function]:
    return partial(jax.jit, donate_argnames=donated, static_argnames=static, keep_unused=True)


def _unpacked(vectors: _Named, coefficients: Array) -> tuple[Vectors, Scalars]:
    c = Scalars(*coefficients[2, : len(Scalars._fields)])
    absent: _Named = {"pairs": None, "g": None}
    v = Vectors(**absent | vectors, trial_step=c.next_step)
    if v.box:
        v.box = Box(*(c[2 + k] if side is None else side for k, side in enumerate(v.box)))
    return v, c


# `trial` and `move` hold the same arithmetic and nothing else, so the compiler rounds them alike.
@_jit("spare")
def trial(spare: Array | None, read: _Named, coefficients: Array) -> Array:
    v, c = _unpacked(read, coefficients)
    return formulas.on_path(jnp, v, WHOLE, c.next_step)


@_jit("x")
def move(x: Array, read: _Named, coefficients: Array) -> Array:
    v, c = _unpacked(read | {"x": x}, coefficients)
    return formulas.on_path(jnp, v, WHOLE, c.step)


@_jit()
def shortened(read: _Named, coefficients: Array) -> tuple[Array, Array]:
    v, c = _unpacked(read, coefficients)
    ratio = max_step.step_ratio(jnp, v, c.next_step, c.max_step)
    max_step.shorten(jnp, v, ratio)
    return v.d, ratio


@_jit()
def usable_gradient(g: Array, read: _Named, coefficients: Array) -> Array:
    v, c = _unpacked(read, coefficients)
    return formulas.usable_gradient(jnp, v, WHOLE, g, c.next_step)


@_jit("spare", static="switches")
def measure(
    spare: list[Array],
    read: _Named,
    slabs: _Slabs,
    f: Array | None,
    coefficients: Array,
    switches: Switches,
) -> tuple[Array, list[Array]]:
    """The pairs' products, f, the step ratio, the products' unit and the other numbers.

    The columns that the pairs are multiplied by are left in the `spare` arrays, if there are any.
    """
    v, _ = _unpacked(read, coefficients)
    first_pair = (slabs[0][0][0], slabs[0][1][0]) if switches.with_d else None
    sizes, factors, columns = formulas.terms(
        jnp, v, WHOLE, formulas.trial_of(jnp, v, WHOLE), switches.with_x, first_pair
    )
    maxima = [jnp.max(size) for size in sizes]
    if switches.in_parts:
        sums = [part for a, b in factors for part in formulas.in_parts(jnp, a, b)]
    elif switches.in_one_loop:
        products = [a.astype(float) * b for a, b in factors]
        sums = jax.lax.reduce(products, [0.0] * len(products), _add_each, [0])
    else:
        sums = [jnp.sum(a * b) for a, b in factors]
    unit = 1.0
    if slabs and slabs[0][0].dtype != v.x.dtype:  # as `unit_for`
        unit = jnp.ldexp(1.0, jnp.clip(-jnp.frexp(maxima[0])[1], -1000, 1000))
        narrow = [(unit * column).astype(jnp.float32) for column in columns[:2]]
        columns = narrow + [v.diagonal * column for column in narrow[: len(columns) - 2]]
    table = [
        _matmul(slab[side], column)
        for side, column in zip((0, 0, 1, 1), columns[:2] + columns[-2:], strict=True)
        for slab in slabs
    ]
    given = (0.0 if value is None else value for value in (f, v.step_ratio))
    head = jnp.stack([*given, unit, *maxima, *sums])
    return jnp.concat([*table, head]), columns[: len(spare)]


def _add_each(these: list[Array], those: list[Array]) -> list[Array]:
    return [a + b for a, b in zip(these, those, strict=True)]


def _advance(v: Vectors, c: Scalars, sums: list[Array], keep: NewPair | None, dtype: Any) -> Any:
    """The compiler drops the work for whatever its program does not return."""
    v.trial_step = c.trial_step
    update = StepUpdate(c.step, c.slide, (c.of_g, c.of_y, c.of_d), NO_PAIRS, 0.0, keep)
    return formulas.advance(jnp, v, WHOLE, formulas.trial_of(jnp, v, WHOLE), update, sums, dtype)


@_jit()
def direction(read: _Named, slabs: _Slabs, coefficients: Array) -> Array:
    v, c = _unpacked(read, coefficients)
    sums = [
        c.size * _weighted_sum(coefficients[side], rows).astype(v.x.dtype)
        for side, rows in enumerate(zip(*slabs, strict=True))
    ]
    _advance(v, c, sums, None, None)
    return v.d


def _weighted_sum(weights: Array, slabs: tuple[Array, ...]) -> Array:
    weights, total = weights.astype(slabs[0].dtype), 0
    for rows in slabs:
        own, weights = weights[: len(rows)], weights[len(rows) :]
        if len(rows) > _UNROLLED_ROWS:
            total += _matmul(own, rows)
        else:
            total += sum(own[k] * rows[k] for k in range(len(rows)))
    return total


@_jit("updated", "slab", static="with_anchor")
def record(
    updated: _Named, slab: list[Array], read: _Named, coefficients: Array, with_anchor: bool
) -> tuple[_Named, list[Array]]:
    """What a step leaves apart from x and d: the gradient, and any new pair, shadow and anchor."""
    v, c = _unpacked(updated | read, coefficients)
    anchor = {"anchor": formulas.on_path(jnp, v, WHOLE, c.anchor_step)} if with_anchor else {}
    keep = NewPair(c.d_factor, c.y_factor, 0) if slab else None
    pair = _advance(v, c, [], keep, slab[0].dtype if slab else None) or ()
    row = jnp.astype(c.row, int)
    slab = [
        jax.lax.dynamic_update_index_in_dim(side, values, row, 0)
        for side, values in zip(slab, pair, strict=True)
    ]
    return {name: getattr(v, name) for name in updated} | anchor, slab


@_jit("diagonal", "shadow")
def renew(diagonal: Array, shadow: Array, ys: list[Array]) -> tuple[Array, Array, Array]:
    """The diagonal, its shadow, and at least the lower triangle of Y'DY."""
    diagonal, slots = formulas.renewed(jnp, shadow), sum(map(len, ys))

    def products(older: list[Array], row: Array) -> Array:
        found = jnp.concat([_matmul(y, diagonal * row) for y in older])
        return jnp.pad(found, (0, slots - len(found)))

    # A row at a time, which needs one long temporary.
    rows = [jax.lax.map(partial(products, ys[: k + 1]), y) for k, y in enumerate(ys)]
    return diagonal, diagonal.copy(), jnp.concat(rows) if rows else jnp.zeros((0, 0))
