"""Fused, threaded kernels on NumPy arrays. Importing this module imports Numba."""

import sys

import numpy as np

from scalcg_xp._arrays import Array, Namespace
from scalcg_xp._vectors import numba_loops
from scalcg_xp._vectors.kernels import Vectors
from scalcg_xp._vectors.protocol import MAXIMA, Move, Reading
from scalcg_xp._vectors.threads import Crew

_ALIGNMENT = 64  # JAX takes memory without a copy only on this boundary


class CpuKernels:
    def __init__(self, like: Array) -> None:
        self.xp: Namespace = np
        self._n, self._dtype = like.shape[0], like.dtype
        self._crew = Crew(self._n)
        self._table = np.zeros((len(self._crew.chunks), len(Reading._fields)))
        self._spare: Array | None = None
        self._references_when_idle = 0

    def trial(self, v: Vectors, step: float) -> Array:
        point = self._unshared()
        self._write_trial(point, v, step)
        return point

    def measure(self, v: Vectors, f: Array | float, gradient: Array, paired: bool) -> Reading:
        pair = (v.p, v.q) if paired else (None, None)
        arrays = (_packed(gradient), v.g, v.d, *pair, v.scale)
        table = self._table
        self._crew.run(lambda row, chunk: numba_loops.measure(table[row], *_cut(arrays, chunk)))
        with np.errstate(all="ignore"):
            maxima = table[:, :MAXIMA].max(axis=0, initial=0.0).tolist()
            return Reading.of(maxima, float(f), table[:, MAXIMA + 1 :].sum(axis=0).tolist())

    def advance(self, v: Vectors, gradient: Array, move: Move) -> Array:
        point = self._unshared()
        if move.anchor_step is not None:
            self._write_trial(v.anchor, v, move.anchor_step)
        used = (v.p, v.q) if any(move.direction[3:]) else (None, None)
        kept = (v.p, v.q) if move.keep_pair else (None, None)
        arrays = (point, v.x, v.g, v.d, _packed(gradient), *used, *kept, v.scale)
        scalars = self._rounded(move.step, move.slide, move.next_step, *move.direction)
        self._crew.run(lambda _, chunk: numba_loops.advance(*_cut(arrays, chunk), scalars))
        return point

    def release(self) -> None:
        self._crew.dismiss()
        self._spare = None

    def _write_trial(self, point: Array, v: Vectors, step: float) -> None:
        arrays, (rounded,) = (point, v.x, v.d, v.scale), self._rounded(step)
        self._crew.run(lambda _, chunk: numba_loops.trial(*_cut(arrays, chunk), rounded))

    def _rounded(self, *scalars: float) -> Array:
        with np.errstate(all="ignore"):
            return np.array(scalars, dtype=self._dtype)

    def _unshared(self) -> Array:
        """An array that nobody else can see.

        New pages cost as much as the pass that fills them, so the last trial point's memory
        is used again if every view of it is gone.
        """
        if self._spare is None or sys.getrefcount(self._spare) > self._references_when_idle:
            self._spare = np.empty(self._n + _ALIGNMENT, dtype=self._dtype)
            self._references_when_idle = sys.getrefcount(self._spare)
        start = -self._spare.__array_interface__["data"][0] % _ALIGNMENT // self._dtype.itemsize
        return self._spare[start : start + self._n]


def _packed(gradient: Array) -> Array:
    return np.require(gradient, requirements=["C", "A"])


def _cut(arrays: tuple[Array | None, ...], chunk: slice) -> list[Array | None]:
    return [None if array is None else array[chunk] for array in arrays]
