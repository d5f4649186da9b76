"""Fused, threaded kernels on NumPy arrays. Importing this module imports Numba."""

import sys

import numpy as np

from scalcg_xp._arrays import Array, Namespace
from scalcg_xp._threads import Crew
from scalcg_xp._vectors import numba_loops
from scalcg_xp._vectors.kernels import Vectors, in_range, unit_for
from scalcg_xp._vectors.protocol import KEEP_NONE, SCALARS, Move, Probe, Reading, Table

_ALIGNMENT = 64  # JAX takes memory without a copy only on this boundary


class CpuKernels:
    """An absent array goes to the loops as an empty one, so one compilation serves every run."""

    def __init__(self, like: Array, pair_precision: str) -> None:
        self.xp: Namespace = np
        self._n, self._dtype = like.shape[0], like.dtype
        self._absent, self._absent_diagonal = np.empty(0, like.dtype), np.empty(0, pair_precision)
        self._crew = Crew(self._n)
        self._spare: Array | None = None
        self._aligned = slice(0)
        self._references_when_idle = 0

    def trial(self, v: Vectors, step: float, point: Array) -> Array:
        scale = self._absent if v.scale is None else v.scale
        self._crew.run(numba_loops.trial, point, v.x, v.d, scale, *self._sides(v), step)
        return point

    def measure(self, v: Vectors, f: Array | float, probe: Probe) -> Reading:
        table = np.zeros((len(self._crew.chunks), SCALARS + 4 * probe.pairs))
        unit = unit_for(probe.gmax) if v.pairs.narrow else 1.0
        self._crew.run(
            numba_loops.measure, table, *self._operands(v), probe.with_d, probe.with_x, unit
        )
        return Reading.of(numba_loops.total(table, float(f)))

    def advance(self, v: Vectors, move: Move, point: Array) -> Array:
        if move.anchor_step is not None:
            self.trial(v, move.anchor_step, v.anchor)
        keep = move.keep or KEEP_NONE
        weights, size = in_range(move.of_pairs, v.pairs.narrow)
        steps = move.step, move.slide, move.next_step
        scalars = np.array((*steps, *move.direction, size, keep.d_factor, keep.y_factor))
        orders = scalars, np.ascontiguousarray(weights), keep.slot, keep.updates_shadow
        self._crew.run(numba_loops.advance, point, *self._operands(v), *orders)
        return point

    def gram(self, v: Vectors, pairs: int) -> Table:
        table = np.zeros((len(self._crew.chunks), pairs, pairs))
        self._crew.run(numba_loops.gram, table, v.pairs.addresses(_address), v.diagonal)
        gram: Table = table.sum(axis=0)
        return gram

    def release(self) -> None:
        self._crew.dismiss()
        self._spare = None

    def _sides(self, v: Vectors) -> list[Array]:
        if v.box is None:
            return [self._absent] * 2
        return [np.array([s], self._dtype) if isinstance(s, float) else s for s in v.box]

    def _operands(self, v: Vectors) -> tuple[Array, ...]:
        absent, no_diagonal = self._absent, self._absent_diagonal
        return (
            *(v.x, *self._sides(v), v.trial_step),
            *(_packed(v.trial_g), v.g, v.d, absent if v.scale is None else v.scale),
            *((absent, absent) if v.mg is None else (_packed(v.trial_mg), v.mg)),
            v.pairs.addresses(_address),
            *((no_diagonal, no_diagonal) if v.diagonal is None else (v.diagonal, v.shadow)),
        )

    def room(self, like: Array) -> Array:
        """New pages cost as much as the pass that fills them.

        So the last trial point's memory is used again if every view of it is gone.
        """
        if self._spare is None or sys.getrefcount(self._spare) > self._references_when_idle:
            self._spare = np.empty(self._n + _ALIGNMENT, dtype=self._dtype)
            self._references_when_idle = sys.getrefcount(self._spare)
            start = -_address(self._spare) % _ALIGNMENT // self._dtype.itemsize
            self._aligned = slice(start, start + self._n)
        return self._spare[self._aligned]


def _packed(array: Array) -> Array:
    return array if (flags := array.flags).c_contiguous and flags.aligned else array.copy()


def _address(array: Array) -> int:
    return int(array.__array_interface__["data"][0])
