"""Fused, threaded kernels on NumPy arrays. Importing this module imports Numba."""

import sys

import numpy as np

from scalcg_xp._arrays import Array, Namespace
from scalcg_xp._threads import ChunkRunner
from scalcg_xp._vectors import numba_loops
from scalcg_xp._vectors.kernels import Vectors, in_range, unit_for
from scalcg_xp._vectors.protocol import (
    NO_NEW_PAIR,
    SCALARS,
    InnerProducts,
    Request,
    StepUpdate,
    Table,
)

_ALIGNMENT = 64  # JAX takes memory without a copy only on this boundary


class CpuKernels:
    """An absent array goes to the loops as an empty one, so one compilation serves every run."""

    def __init__(self, like: Array, pair_precision: str) -> None:
        self.xp: Namespace = np
        self._n, self._dtype = like.shape[0], like.dtype
        self._absent, self._absent_diagonal = np.empty(0, like.dtype), np.empty(0, pair_precision)
        self._absent_input = _packed(self._absent)
        self._runner = ChunkRunner(self._n)
        self._spare: Array | None = None
        self._aligned = slice(0)
        self._references_when_idle = 0

    def trial(self, v: Vectors, step: float, point: Array) -> Array:
        scale = self._absent if v.scale is None else v.scale
        self._runner.run(numba_loops.trial, point, v.x, v.d, scale, *self._sides(v), step)
        return point

    def measure(self, v: Vectors, f: Array | float, request: Request) -> InnerProducts:
        table = np.zeros((len(self._runner.chunks), SCALARS + 4 * request.pairs))
        unit = unit_for(request.gmax) if v.pairs.narrow else 1.0
        self._runner.run(
            numba_loops.measure, table, self._operands(v), request.with_d, request.with_x, unit
        )
        p = InnerProducts.of(numba_loops.total(table, float(f)))
        return p if v.step_ratio is None else p._replace(step_ratio=float(v.step_ratio))

    def advance(self, v: Vectors, move: StepUpdate, point: Array) -> Array:
        if move.anchor_step is not None:
            self.trial(v, move.anchor_step, v.anchor)
        keep = move.keep or NO_NEW_PAIR
        weights, size = in_range(move.of_pairs, v.pairs.narrow)
        steps = move.step, move.slide, move.next_step
        scalars = np.array((*steps, *move.direction, size, keep.d_factor, keep.y_factor))
        arguments = scalars, np.ascontiguousarray(weights), keep.slot, keep.updates_shadow
        self._runner.run(numba_loops.advance, point, self._operands(v), *arguments)
        return point

    def gram(self, v: Vectors, pairs: int) -> Table:
        table = np.zeros((len(self._runner.chunks), pairs, pairs))
        self._runner.run(numba_loops.gram, table, v.pairs.addresses(_address), v.diagonal)
        gram: Table = table.sum(axis=0)
        return gram

    def release(self) -> None:
        self._runner.shut_down()
        self._spare = None

    def _sides(self, v: Vectors) -> list[Array]:
        if v.box is None:
            return [self._absent] * 2
        return [np.array([s], self._dtype) if isinstance(s, float) else s for s in v.box]

    def _operands(self, v: Vectors) -> numba_loops.Operands:
        absent, no_diagonal = self._absent, self._absent_diagonal
        lower, upper = self._sides(v)
        return numba_loops.Operands(
            v.x,
            lower,
            upper,
            v.trial_step,
            _packed(v.trial_g),
            v.g,
            v.d,
            absent if v.scale is None else v.scale,
            self._absent_input if v.mg is None else _packed(v.trial_mg),
            absent if v.mg is None else v.mg,
            v.pairs.addresses(_address),
            no_diagonal if v.diagonal is None else v.diagonal,
            no_diagonal if v.diagonal is None else v.shadow,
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


def _packed(array: Array) -> Array:
    """Contiguous and read-only. JAX's arrays are read-only, and Numba compiles for each kind."""
    packed = array.view() if (flags := array.flags).c_contiguous and flags.aligned else array.copy()
    packed.setflags(write=False)
    return packed


def _address(array: Array) -> int:
    return int(array.__array_interface__["data"][0])
