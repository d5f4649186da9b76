"""Passes over a graph on the host. `portable/graphs.py` says what each gives."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from scalcg_xp._basics.arrays import Array
from scalcg_xp._basics.threads import ChunkRunner
from scalcg_xp._kernels.numba import graph_loops
from scalcg_xp._kernels.portable.graphs import Adjacency, GraphKernels, Level, Segments


class CpuGraphKernels(GraphKernels):
    def __init__(self) -> None:
        super().__init__(np)
        self._runners: dict[int, ChunkRunner] = {}

    def _run(self, loop: Callable[..., None], count: int, *arguments: Any) -> None:
        """Arrays go in flat. Each entry is one thread's work, so their number changes no result."""
        flat = [_flat(a) if isinstance(a, np.ndarray) else a for a in arguments]
        if count < 1 << 16:
            return loop(0, 0, count, *flat)
        if count not in self._runners:
            if len(self._runners) > 16:  # those of an earlier pairing
                self._runners.clear()
            self._runners[count] = ChunkRunner(count, 1 << 14)
        return self._runners[count].run(loop, *flat)

    def segments(self, keys: Array, count: int) -> Segments:
        starts, order = np.zeros(count + 3, np.int32), np.empty(len(keys), np.int32)
        graph_loops.sorting()(keys.astype(np.int32, copy=False), starts, order)
        return Segments(starts[: count + 1], order)

    def sums(self, segments: Segments, values: Array, largest: bool = False) -> Array:
        count, width = len(segments.starts) - 1, math.prod(values.shape[1:])
        out = np.empty((count, *values.shape[1:]), values.dtype)
        loop = graph_loops.summing_for(width if width <= 9 else 0, largest)
        self._run(loop, count, segments.starts, segments.index, values, out, width)
        return out

    def strongest(self, graph: Adjacency, weights: Array, allowed: Array) -> tuple[Array, Array]:
        found = np.empty(graph.size, np.int32), np.empty(graph.size, weights.dtype)
        arguments = graph.ends.starts, graph.ends.index, graph.others, weights, allowed
        self._run(graph_loops.choosing(), graph.size, *arguments, *found)
        return found

    def moments(self, graph: Adjacency, a: Array) -> Array:
        _, side, columns = a.shape
        out = np.empty((len(graph.i), side, side), a.dtype)
        loop = graph_loops.moments_for(side, columns > 1)
        self._run(loop, len(out), graph.i, graph.j, a, out, columns)
        return out

    def turned(self, springs: Array, *others: Array) -> Array:
        out = np.empty(springs.shape, springs.dtype)
        self._run(graph_loops.turning_for(springs.shape[1]), len(out), springs, *others, out)
        return out

    def kept(self, graph: Adjacency, springs: Array, free: Array) -> tuple[Array, Array]:
        kept, cut = springs.copy(), np.zeros((graph.size, *springs.shape[1:]), springs.dtype)
        arguments = map(_flat, (graph.i, graph.j, free, kept, cut))
        graph_loops.cutting_for(springs.shape[1])(*arguments)
        return kept, cut

    def relaxation(self, diagonal: Array) -> Array:
        if diagonal.shape[1] == 1:
            return super().relaxation(diagonal)
        out = np.empty(diagonal.shape, diagonal.dtype)
        self._run(graph_loops.inverting_for(diagonal.shape[1]), len(out), diagonal, out)
        return out

    def jacobi(self, stage: int, level: Level, r: Array, z: Array) -> Array:
        (rows, side, columns), graph, out = r.shape, level.graph, np.empty(r.shape, r.dtype)
        matrix = graph.ends.starts, graph.others, level.springs, level.relaxation
        loop = graph_loops.jacobi_for(side, columns > 1)
        self._run(loop, rows, stage, *matrix, r, z, out, columns)
        return out

    def corrected(self, level: Level, z: Array, coarse: Array) -> Array:
        width = math.prod(z.shape[1:])
        loop = graph_loops.correcting_for(width if width <= 3 else 0)
        self._run(loop, len(z), level.group, coarse, z, width)
        return z


def _flat(a: Array) -> Array:
    """Numba would compile again for an array that is read-only."""
    return a.ravel() if a.flags.writeable else a.flatten()
