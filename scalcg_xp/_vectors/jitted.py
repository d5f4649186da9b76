"""The portable kernels on JAX: the same formulas, under `jax.jit`. Importing this imports JAX.

Every coefficient is data, and the pairs go through a slab at a time, so the number of
compilations does not grow with the pairs. The solver's own arrays are donated, and so updated in
place.
"""

from collections.abc import Callable
from dataclasses import fields
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from scalcg_xp._arrays import Array, Namespace, on_host
from scalcg_xp._vectors import formulas
from scalcg_xp._vectors.formulas import WHOLE
from scalcg_xp._vectors.kernels import Vectors, in_range, symmetric, unit_for
from scalcg_xp._vectors.protocol import NO_PAIRS, InnerProducts, NewPair, Request, StepUpdate, Table
from scalcg_xp._vectors.unpacking import is_beyond_float32, multiplied_out, unpacked

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Named = dict[str, Any]

_NAMES = [
    field.name
    for field in fields(Vectors)
    if field.name not in ("pairs", "anchor", "trial_work", "inverse_hessian")
]
# Up to this many rows, XLA fuses an explicit sum into one loop, which is faster than its matmul.
_UNROLLED_ROWS = 8

# A GPU's default for float32 products keeps three digits.
_matmul = partial(jnp.matmul, precision="highest")


def _jit(*donated: str, static: tuple[str, ...] = ()) -> Callable[[_Function], _Function]:
    return partial(jax.jit, donate_argnames=donated, static_argnames=static, keep_unused=True)


def _vectors(*parts: _Named) -> Vectors:
    named: _Named = {"pairs": None, "g": None}
    for part in parts:
        named |= part
    return Vectors(**named)


def _point(x: Array, rest: _Named, step: float) -> Array:
    return formulas.on_path(jnp, _vectors({"x": x}, rest), WHOLE, step)


# One function makes x and every trial point, since the compiler might round two differently.
_trial, _moved = _jit()(_point), _jit("x")(_point)


@_jit("scratch", static=("with_x", "in_parts", "in_one_loop", "limit"))
def _scalars(
    named: _Named,
    f: Array,
    first_slab: tuple[Array, Array] | None,
    scratch: list[Array],
    unit: float,
    with_x: bool,
    in_parts: bool,
    in_one_loop: bool,
    limit: int,
) -> tuple[Array, list[Array]]:
    """Room for the pairs' products, then f and the other numbers; and the columns for the pairs."""
    v = _vectors(named)
    first_pair = first_slab and (first_slab[0][0], first_slab[1][0])
    sizes, factors, columns = formulas.terms(
        jnp, v, WHOLE, formulas.trial_of(jnp, v, WHOLE), with_x, first_pair
    )
    if in_parts:
        sums = [part for a, b in factors for part in formulas.in_parts(jnp, a, b)]
    elif in_one_loop:
        products = [a.astype(float) * b for a, b in factors]
        sums = jax.lax.reduce(products, [0.0] * len(products), _add_each, [0])
    else:
        sums = [jnp.sum(a * b) for a, b in factors]
    ratio = 0.0 if v.step_ratio is None else v.step_ratio
    head = jnp.stack([f, ratio, *map(jnp.max, sizes), *sums])
    if scratch and scratch[0].dtype != v.x.dtype:
        narrow = [(unit * column).astype(jnp.float32) for column in columns[:2]]
        columns = narrow + [v.diagonal * column for column in narrow[: len(columns) - 2]]
    return jnp.pad(head, (4 * limit, 0)), columns[: len(scratch)]


def _add_each(these: list[Array], those: list[Array]) -> list[Array]:
    return [a + b for a, b in zip(these, those, strict=True)]


@_jit("numbers")
def _products(numbers: Array, first: int, s: Array, y: Array, columns: list[Array]) -> Array:
    """Put in the four products of each pair of a slab."""
    products = [_matmul(s, c) for c in columns[:2]] + [_matmul(y, c) for c in columns[-2:]]
    by_pair = jnp.stack(products, axis=1).ravel().astype(numbers.dtype)
    return jax.lax.dynamic_update_slice(numbers, by_pair, (4 * first,))


@_jit("sums")
def _accumulate(sums: list[Array], begun: bool, weights: Array, s: Array, y: Array) -> list[Array]:
    def weighted(own: Array, rows: Array) -> Array:
        if len(rows) > _UNROLLED_ROWS:
            return _matmul(own, rows)
        return sum(own[k] * rows[k] for k in range(len(rows)))

    return [
        jnp.where(begun, sums[k], 0) + weighted(weights[k], rows) for k, rows in enumerate((s, y))
    ]


@_jit("updated", "slab", static=("updates_shadow",))
def _advance(
    updated: _Named,
    read: _Named,
    slab: list[Array],
    row: int,
    sums: list[Array],
    scalars: Array,
    updates_shadow: bool,
) -> tuple[_Named, list[Array]]:
    """The compiler drops the work for whatever is not among `updated` or in `slab`."""
    v = _vectors(updated, read)
    step, slide, of_g, of_y, of_d, size, d_factor, y_factor = scalars
    keep = NewPair(d_factor, y_factor, row, updates_shadow) if slab else None
    move = StepUpdate(step, slide, (of_g, of_y, of_d), NO_PAIRS, 0.0, keep)
    wide = [size * part.astype(v.x.dtype) for part in sums]
    pair = formulas.advance(
        jnp, v, WHOLE, formulas.trial_of(jnp, v, WHOLE), move, wide, slab[0].dtype if slab else None
    )
    slab = [side.at[row].set(values) for side, values in zip(slab, pair or (), strict=True)]
    return {name: getattr(v, name) for name in updated}, slab


@_jit("diagonal", "shadow")
def _renewed(diagonal: Array, shadow: Array) -> tuple[Array, Array]:
    renewed = formulas.renewed(jnp, shadow)
    return renewed, renewed.copy()


@_jit("scratch")
def _weighted_row(scratch: Array, slab: Array, row: int, diagonal: Array) -> Array:
    return diagonal * slab[row]


@_jit("gram")
def _gram_row(gram: Array, slot: int, first: int, slab: Array, weighted: Array) -> Array:
    return jax.lax.dynamic_update_slice(gram, _matmul(slab, weighted)[None], (slot, first))


class JittedKernels:
    def __init__(self, xp: Namespace, like: Array) -> None:
        self.xp, self._dtype = xp, like.dtype
        # XLA's CPU code makes a pass for each sum unless they are one reduction. That one adds in
        # sequence, so it needs float64.
        self._in_one_loop = on_host(like) and bool(jax.config.jax_enable_x64)
        self._scratch: list[Array] = []  # new pages cost more than the pass that fills them

    def allocate_point(self, like: Array) -> None:
        """XLA allocates its results itself."""

    def trial(self, v: Vectors, step: float, point: Array) -> Array:
        return _trial(v.x, {"d": v.d, "scale": v.scale, "box": v.box}, step)

    def measure(self, v: Vectors, f: Array | float, request: Request) -> InnerProducts:
        named, pairs = {name: getattr(v, name) for name in _NAMES}, v.pairs
        first_slab = (pairs.s[0], pairs.y[0]) if request.with_d else None
        on_device = np.zeros((), self._dtype) if isinstance(f, float) else f

        unit = unit_for(request.gmax) if pairs.narrow else 1.0
        # Under jit a side that is a number is an argument too, so both sides are always there.
        maxima = 4 if v.box else 1 + (v.scale is not None)

        def fetch(in_parts: bool) -> InnerProducts:
            scratch = self._take(v, (2 if v.diagonal is None else 4) * bool(request.pairs))
            options = request.with_x, in_parts, self._in_one_loop, pairs.limit
            numbers, columns = _scalars(named, on_device, first_slab, scratch, unit, *options)
            for first, s, y in pairs.slabs(request.pairs):
                numbers = _products(numbers, first, s, y, columns)
            self._scratch += columns
            by_pair, head = np.split(np.asarray(numbers, dtype=np.float64), [4 * pairs.limit])
            value, ratio, *rest = head.tolist()
            sums = multiplied_out(rest[maxima:]) if in_parts else rest[maxima:]
            table = by_pair.reshape(-1, 4)[: request.pairs].T / unit
            value = f if isinstance(f, float) else value
            return unpacked(v, rest[:maxima], value, sums, table, request.with_x, ratio)

        p = fetch(False)
        return fetch(True) if self._dtype == np.float32 and is_beyond_float32(p) else p

    def advance(self, v: Vectors, move: StepUpdate, point: Array) -> Array:
        if move.anchor_step is not None:
            v.anchor = self.trial(v, move.anchor_step, None)
        pairs, count, keep = v.pairs, move.of_pairs.shape[1], move.keep
        weights = np.zeros((2, pairs.slots), pairs.dtype)
        weights[:, :count], size = in_range(move.of_pairs, pairs.narrow)
        sums = self._take(v, 2 * bool(count))
        for first, s, y in pairs.slabs(count):
            sums = _accumulate(sums, first > 0, weights[:, first : first + len(s)], s, y)
        factors = keep[:2] if keep else (0.0, 0.0)
        scalars = np.array((move.step, move.slide, *move.direction, size, *factors), self._dtype)

        def update(names: tuple[str, ...], slab: list[Array], row: int = 0) -> list[Array]:
            read = {name: getattr(v, name) for name in _NAMES if name not in names}
            own, learns = {name: getattr(v, name) for name in names}, "shadow" in names
            own, slab = _advance(
                own, read, slab, row, sums if "d" in names else [], scalars, learns
            )
            vars(v).update(own)
            return slab

        # In one program, XLA would copy each vector that it both overwrites and reads again.
        if keep:
            number, row = pairs.place(keep.slot)
            slab = [pairs.s[number], pairs.y[number]]
            pairs.s[number], pairs.y[number] = update(("shadow",) * keep.updates_shadow, slab, row)
        # In a box, the new d needs the old x; otherwise x can move in place before it.
        moved = (_trial if v.box else _moved)(
            v.x, {"d": v.d, "scale": v.scale, "box": v.box}, move.step
        )
        v.x = v.x if v.box else moved
        update(("d",), [])
        update(("g", "mg"), [])
        v.x = moved
        self._scratch += sums
        return self.trial(v, move.next_step, None)

    def renew(self, v: Vectors, pairs: int) -> Table:
        v.diagonal, v.shadow = _renewed(v.diagonal, v.shadow)
        (weighted,), kept = self._take(v, 1), v.pairs
        gram = jnp.zeros((kept.limit, kept.limit), kept.dtype)
        for slot in range(pairs):
            number, row = kept.place(slot)
            weighted = _weighted_row(weighted, kept.y[number], row, v.diagonal)
            for first, _, y in kept.slabs(slot + 1):
                gram = _gram_row(gram, slot, first, y, weighted)
        self._scratch.append(weighted)
        return symmetric(np.asarray(gram, dtype=np.float64)[:pairs, :pairs])

    def release(self) -> None:
        self._scratch = []

    def _take(self, v: Vectors, count: int) -> list[Array]:
        return [self._scratch.pop() if self._scratch else v.pairs.ones() for _ in range(count)]
