"""The portable kernels on JAX, as compiled programs. Importing this imports JAX.

An iteration is five dispatches: *measure*, the three parts of *advance*, and *trial*. JAX uploads
each host argument separately, so they share all their coefficients in one array.
"""

import jax
import numpy as np

from scalcg_xp._basics.arrays import Array, Namespace, on_host
from scalcg_xp._kernels.jax import programs
from scalcg_xp._kernels.jax.programs import Scalars, named
from scalcg_xp._kernels.portable.unpacking import is_beyond_float32, multiplied_out, unpacked
from scalcg_xp._kernels.scalars import in_range, symmetric
from scalcg_xp._vectors import (
    MOST_PAIRS,
    NO_NEW_PAIR,
    NO_PAIRS,
    InnerProducts,
    Request,
    StepUpdate,
    Table,
    Vectors,
)


class JittedKernels:
    def __init__(self, xp: Namespace, like: Array) -> None:
        self.xp, self._dtype, self._on_host = xp, like.dtype, on_host(like)
        # XLA's CPU code makes a pass for each sum unless they are one reduction. That one adds in
        # sequence, so it needs float64.
        self._in_one_loop = self._on_host and bool(jax.config.jax_enable_x64)
        self._place = like.sharding if like.committed else None
        if hasattr(like.sharding, "mesh"):
            self._place = like.sharding.update(spec=())
        self.release()

    def release(self) -> None:
        self._scalars: Scalars | None = None  # as they were last uploaded
        self._coefficients: Array = None
        # Arrays to overwrite. On the host, new pages cost more than the pass that fills them.
        self._old_direction: Array | None = None
        self._columns: list[Array] = []

    def allocate_point(self, like: Array) -> None:
        """XLA allocates its results itself."""

    def trial(self, v: Vectors, step: float, point: Array) -> Array:
        spare, self._old_direction = self._old_direction, None
        return programs.trial(spare, named(v, "x", "d", "scale"), self._at(v, step))

    def limit_step(self, v: Vectors, step: float, max_step: float) -> None:
        coefficients = self._at(v, step, max_step)
        v.d, v.step_ratio = programs.shortened(named(v, "x", "d", "scale"), coefficients)

    def usable_gradient(self, v: Vectors, g: Array, step: float) -> Array:
        return programs.usable_gradient(g, named(v, "x", "d", "scale"), self._at(v, step))

    def measure(self, v: Vectors, f: Array | float, request: Request) -> InnerProducts:
        p = self._measure(v, f, request, in_parts=False)
        if self._dtype == np.float32 and is_beyond_float32(p):
            return self._measure(v, f, request, in_parts=True)
        return p

    def _measure(
        self, v: Vectors, f: Array | float, request: Request, in_parts: bool
    ) -> InnerProducts:
        slabs = v.pairs.slabs(request.pairs)
        count = (2 if v.diagonal is None else 4) * bool(slabs and self._on_host)
        columns, self._columns = self._columns[:count], []
        columns += [v.pairs.ones() for _ in range(count - len(columns))]
        numbers, self._columns = programs.measure(
            columns,
            named(v),
            slabs,
            None if isinstance(f, float) else f,
            self._at(v, v.trial_step),
            programs.Switches(request.with_x, request.with_d, in_parts, self._in_one_loop),
        )
        slots = sum(s.shape[0] for s, _ in slabs)
        table, head = np.split(np.asarray(numbers, dtype=np.float64), [4 * slots])
        value, ratio, unit, *rest = head.tolist()
        # Under jit a side that is a number is data too, so both sides are always there.
        maxima = 4 if v.box else 1 + (v.scale is not None)
        sums = multiplied_out(rest[maxima:]) if in_parts else rest[maxima:]
        table = table.reshape(4, slots)[:, : request.pairs] / unit
        value = f if isinstance(f, float) else value
        return unpacked(v, rest[:maxima], value, sums, table, request.with_x, ratio)

    def advance(self, v: Vectors, move: StepUpdate, point: Array) -> None:
        """In one program, XLA would copy each vector that it both overwrites and reads again."""
        pairs, keep = v.pairs, move.keep or NO_NEW_PAIR
        number, row = pairs.place(keep.slot) if move.keep else (0, 0)
        weights, size = in_range(move.of_pairs, pairs.narrow)
        steps = move.next_step, *self._limits(v), v.trial_step, move.step, move.anchor_step or 0.0
        coefficients = self._upload(
            Scalars(*steps, move.slide, *move.direction, size, *keep[:2], row), weights
        )
        read = named(v)
        direction = programs.direction(read, pairs.slabs(weights.shape[1]), coefficients)

        slab = [pairs.s[number], pairs.y[number]] if move.keep else []
        own = {name: read.pop(name) for name in ("g", "mg", "shadow")[: 2 + bool(slab)]}
        own, slab = programs.record(own, slab, read, coefficients, move.anchor_step is not None)
        vars(v).update(own)
        if slab:
            pairs.s[number], pairs.y[number] = slab

        # A program that fails deletes what it was to overwrite. This one allocates nothing.
        v.x = programs.move(v.x, named(v, "d", "scale"), coefficients)
        v.d, self._old_direction = direction, v.d

    def renew(self, v: Vectors, pairs: int) -> Table:
        ys = [y for _, y in v.pairs.slabs(pairs)]
        v.diagonal, v.shadow, gram = programs.renew(v.diagonal, v.shadow, ys)
        return symmetric(np.asarray(gram, dtype=np.float64)[:pairs, :pairs])

    def _limits(self, v: Vectors) -> tuple[float, float, float]:
        """`max_step` as it last was, and the sides of the box that are numbers."""
        lower, upper = (side if isinstance(side, float) else 0.0 for side in v.box or (0.0, 0.0))
        return self._scalars.max_step if self._scalars else 0.0, lower, upper

    def _at(self, v: Vectors, step: float, max_step: float | None = None) -> Array:
        """The coefficients for a trial at this step. After *advance* they are there already."""
        known = self._scalars
        if known and known.next_step == step and max_step in (None, known.max_step):
            return self._coefficients
        last_max_step, *sides = self._limits(v)
        return self._upload(Scalars(step, max_step or last_max_step, *sides), NO_PAIRS[:2])

    def _upload(self, scalars: Scalars, weights: Table) -> Array:
        packed = np.zeros((3, MOST_PAIRS), self._dtype)
        with np.errstate(all="ignore"):
            packed[:2, : weights.shape[1]], packed[2, : len(scalars)] = weights, scalars
        self._coefficients, self._scalars = jax.device_put(packed, self._place), scalars
        return self._coefficients
