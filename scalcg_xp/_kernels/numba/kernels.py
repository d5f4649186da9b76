"""Fused, threaded kernels on NumPy arrays. Importing this module imports Numba."""

import sys

import numpy as np

from scalcg_xp._basics.arrays import Array, Namespace
from scalcg_xp._basics.threads import ChunkRunner
from scalcg_xp._kernels import numba as numba_loops
from scalcg_xp._kernels.numba import Variant
from scalcg_xp._kernels.scalars import in_range, symmetric, unit_for
from scalcg_xp._vectors import (
    MAXIMA,
    NO_NEW_PAIR,
    SCALARS,
    InnerProducts,
    Request,
    StepUpdate,
    Table,
    Vectors,
    max_step,
    merged,
)

_ALIGNMENT = 64  # JAX takes memory without a copy only on this boundary


class CpuKernels(max_step.LimitsSteps):
    def __init__(self, like: Array, pair_precision: str) -> None:
        self.xp: Namespace = np
        self._n, self._dtype, self._pair_dtype = like.shape[0], like.dtype, np.dtype(pair_precision)
        self._precisions = like.dtype.name, pair_precision
        self._absent, self._absent_diagonal = np.ones(1, like.dtype), np.ones(0, pair_precision)
        self._absent_input = _packed(self._absent)
        self._runner = ChunkRunner(self._n)
        self._spare: Array | None = None
        self._one_side: Array | None = None
        self._aligned = slice(0)
        self._references_when_idle = 0
        self._one_pair = False  # as the latest evaluation had it

    def trial(self, v: Vectors, step: float, point: Array, g: Array | None = None) -> Array:
        loop = numba_loops.trial_for(Variant(*self._precisions, *_geometry(v)), g is not None)
        gradient = self._absent_input if g is None else _packed(g)
        self._runner.run(loop, point, gradient, v.x, v.d, *self._scale_and_sides(v), step)
        return point

    def usable_gradient(self, v: Vectors, g: Array, step: float) -> Array:
        return self.trial(v, step, np.empty_like(v.x), g)

    def measure(self, v: Vectors, f: Array | float, request: Request) -> InnerProducts:
        table = np.zeros((max(1, len(self._runner.chunks)), SCALARS + 4 * request.pairs))
        unit, self._one_pair = unit_for(request.gmax) if v.pairs.narrow else 1.0, request.with_d
        loop = numba_loops.measure_for(self._variant(v))
        self._runner.run(loop, table, self._addressable(v), v.trial_step, request.with_x, unit)
        numbers = merged(table)
        numbers[MAXIMA] = f
        return InnerProducts.of(numbers, 0.0 if v.step_ratio is None else float(v.step_ratio))

    def advance(self, v: Vectors, move: StepUpdate, point: Array) -> Array:
        if move.anchor_step is not None:
            self.trial(v, move.anchor_step, v.anchor)
        keep, (weights, size) = move.keep or NO_NEW_PAIR, in_range(move.of_pairs, v.pairs.narrow)
        self._one_pair &= weights.size > 0
        steps = move.step, move.slide, move.next_step, v.trial_step
        scalars = *steps, *move.direction, size, keep.d_factor, keep.y_factor
        self._runner.run(
            numba_loops.advance_for(self._variant(v)),
            point,
            self._operands(v),
            np.array(scalars, self._dtype),
            np.ascontiguousarray(weights, self._pair_dtype),
            keep.slot,
        )
        return point

    def renew(self, v: Vectors, pairs: int) -> Table:
        table = np.zeros((len(self._runner.chunks), pairs, pairs))
        loop = numba_loops.renew_for(self._precisions[1])
        self._runner.run(loop, table, v.pairs.addresses(_address), v.diagonal, v.shadow)
        return symmetric(table.sum(axis=0))

    def release(self) -> None:
        self._runner.shut_down()
        self._spare = None

    def _variant(self, v: Vectors) -> Variant:
        return Variant(
            *self._precisions,
            *_geometry(v),
            v.mg is not None,
            self._one_pair,
        )

    def _scale_and_sides(self, v: Vectors) -> tuple[Array, Array, Array]:
        scale = self._absent if v.scale is None else v.scale
        if v.box is None:
            return scale, self._absent, self._absent
        lower, upper = (np.array([s], self._dtype) if isinstance(s, float) else s for s in v.box)
        return scale, lower, upper

    def _addressable(self, v: Vectors) -> numba_loops.Operands:
        """The operands, with n entries of memory behind each one that a loop might index.

        The compiled code drops SIMD if those entries would overlap its work space, even if it
        never reads them. That changes the order of the sums, so it must not be left to chance.
        """
        operands = self._operands(v)
        if v.diagonal is None:
            absent = v.x.view(self._pair_dtype)[:0]
            operands = operands._replace(diagonal=absent, shadow=absent)
        if operands.lower.size != operands.upper.size:
            if self._one_side is None:  # only its first page is ever touched
                self._one_side = np.empty(self._n, self._dtype)[:1]
            name = "lower" if operands.lower.size == 1 else "upper"
            self._one_side[:] = getattr(operands, name)
            operands = operands._replace(**{name: self._one_side})
        return operands

    def _operands(self, v: Vectors) -> numba_loops.Operands:
        preconditioned = (
            (self._absent_input, self._absent) if v.mg is None else (_packed(v.trial_mg), v.mg)
        )
        learned = (self._absent_diagonal,) * 2 if v.diagonal is None else (v.diagonal, v.shadow)
        return numba_loops.Operands._make(
            (
                v.x,
                v.d,
                *self._scale_and_sides(v),
                _packed(v.trial_g),
                v.g,
                *preconditioned,
                *learned,
                v.pairs.addresses(_address),
            )
        )

    def allocate_point(self, like: Array) -> Array:
        """Reuse the last trial point's memory if no view of it is left.

        Fresh pages from the operating system cost as much as the pass that fills them.
        """
        if self._spare is None or sys.getrefcount(self._spare) > self._references_when_idle:
            self._spare = np.empty(self._n + _ALIGNMENT, dtype=self._dtype)
            self._references_when_idle = sys.getrefcount(self._spare)
            start = -_address(self._spare) % _ALIGNMENT // self._dtype.itemsize
            self._aligned = slice(start, start + self._n)
        return self._spare[self._aligned]


def _geometry(v: Vectors) -> tuple[bool, bool, bool]:
    lower, upper = v.box or (0.0, 0.0)
    sides_vary = not (isinstance(lower, float) and isinstance(upper, float))
    return v.scale is not None, v.box is not None, sides_vary


def _packed(array: Array) -> Array:
    """Contiguous and read-only. JAX's arrays are read-only, and Numba compiles for each kind."""
    packed = array.view() if (flags := array.flags).c_contiguous and flags.aligned else array.copy()
    packed.setflags(write=False)
    return packed


def _address(array: Array) -> int:
    return int(array.__array_interface__["data"][0])
