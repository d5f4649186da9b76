"""Launching the passes of graphs.cu, on CuPy arrays. The rest of a fit is CuPy's own calls."""

import math
from typing import Any

import numpy as np

from scalcg_xp._basics.arrays import Array, Namespace
from scalcg_xp._basics.cuda import C_TYPES, THREADS, load, read_source
from scalcg_xp._kernels.portable.graphs import DAMPING, GraphKernels, Level, Segments


def source() -> str:
    return read_source("scalcg_xp._kernels.cuda", "graphs.cu")


def instantiations(real: str) -> tuple[str, ...]:
    steps = (f"jacobi<{real},{side}>" for side in (1, 2, 3))
    return "sums<int>", f"sums<{real}>", f"correct<{real}>", *steps


class CudaGraphKernels(GraphKernels):
    def __init__(self, cupy: Namespace, precision: str) -> None:
        super().__init__(cupy)
        self._scans, self._real = False, C_TYPES[np.dtype(precision).itemsize]
        self._kernels = load(cupy, cupy.cuda.Device().id, source(), instantiations(self._real))

    def _launch(self, kernel: str, rows: int, columns: int, *arguments: Any) -> None:
        packed = (
            np.int32(a) if isinstance(a, int) else self.xp.ascontiguousarray(a) if a.ndim else a
            for a in (rows, columns, *arguments)
        )
        if rows * columns:
            self._kernels[kernel]((-(-rows * columns // THREADS),), (THREADS,), tuple(packed))

    def sums(self, segments: Segments, values: Array, largest: bool = False) -> Array:
        return self._reduced(segments, values, largest, gathers=True)

    def _reduced(
        self, segments: Segments, terms: Array, largest: bool = False, gathers: bool = False
    ) -> Array:
        rows, shape = segments.starts.shape[0] - 1, terms.shape[1:]
        out = self.xp.empty((rows, *shape), dtype=terms.dtype)
        kernel = "sums<int>" if terms.dtype == np.int32 else f"sums<{self._real}>"
        self._launch(kernel, rows, math.prod(shape), largest, gathers, *segments[:2], terms, out)
        return out

    def jacobi(self, stage: int, level: Level, r: Array, z: Array) -> Array:
        (rows, side, columns), graph = r.shape, level.graph
        out, rest = self.xp.empty(r.shape, dtype=r.dtype), r.dtype.type(1 - DAMPING)
        matrix = graph.ends.starts, graph.others, level.springs, level.relaxation
        self._launch(f"jacobi<{self._real},{side}>", rows, columns, stage, rest, *matrix, r, z, out)
        return out

    def corrected(self, level: Level, z: Array, coarse: Array) -> Array:
        sizes = z.shape[0], math.prod(z.shape[1:]), coarse.shape[0]
        self._launch(f"correct<{self._real}>", *sizes, level.group, coarse, z)
        return z
