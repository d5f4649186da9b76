"""Launching the passes of filters.cu around cuFFT, on CuPy arrays."""

import math
from collections.abc import Sequence

import numpy as np

from scalcg_xp._basics.arrays import Array, Namespace
from scalcg_xp._basics.cuda import C_TYPES, THREADS, by_value, load, read_source
from scalcg_xp._basics.fourier import fft_of

_MOST_AXES = 3  # of one plan of cuFFT


def source() -> str:
    return read_source("scalcg_xp._kernels.cuda", "filters.cu")


def instantiations(outer: str, inner: str, axes: int) -> tuple[str, ...]:
    """For arrays of the `outer` type, which are transformed in the `inner` one."""
    return (
        *(f"{kernel}<{outer},{inner},{axes}>" for kernel in ("pack", "unpack")),
        *(f"{kernel}<{inner},{axes}>" for kernel in ("filter", "squares")),
    )


class CudaFilter:
    """For one array, and its filtered axes: each a number from the end, and an edge."""

    @staticmethod
    def suits(xp: Namespace, a: Array, axes: Sequence[tuple[int, int]]) -> bool:
        """Only the fused kernels work in CuPy's own namespace."""
        are_adjacent = axes[-1][0] - axes[0][0] == len(axes) - 1 < _MOST_AXES
        return bool(xp.__name__ == "cupy" and are_adjacent and a.size < 2**31)

    def __init__(
        self, cupy: Namespace, a: Array, axes: Sequence[tuple[int, int]], dtype: Array
    ) -> None:
        self._xp, self._a, self._dtype = cupy, cupy.ascontiguousarray(a), dtype
        self._lengths, self._edges = [a.shape[k] for k, _ in axes], [edge for _, edge in axes]
        self._inner = math.prod(a.shape[axes[-1][0] :][1:])
        self._batches = a.size // math.prod(self._lengths)
        self._axes = tuple(range(1, len(axes) + 1))
        names = instantiations(C_TYPES[a.dtype.itemsize], C_TYPES[dtype.itemsize], len(axes))
        loaded = load(cupy, a.device.id, source(), names)
        self._kernels = {name.partition("<")[0]: kernel for name, kernel in loaded.items()}

    def filtered(self, p: Array, before: Array | None, after: Array | None, unit: float) -> Array:
        """It is taken in this `unit`, between the scales over space."""
        xp, waves = self._xp, self._waves(before, unit)
        frequencies = self._batches * math.prod(m // 2 + 1 for m in self._lengths)
        self._launch("filter", frequencies, None, waves.view(self._dtype), xp.ascontiguousarray(p))
        packed = fft_of(xp).irfftn(waves, self._lengths, self._axes, "forward")
        del waves
        return self._moved("unpack", packed, after, unit, xp.empty_like(self._a))

    def squares(self, before: Array | None) -> Array:
        """Of its coefficients, summed over all other axes."""
        waves, out = self._waves(before, 1.0), self._xp.empty(self._lengths, dtype=self._dtype)
        frequencies = math.prod(m // 2 + 1 for m in self._lengths)
        self._launch("squares", frequencies, None, waves.view(self._dtype), out)
        return out

    def _waves(self, scales: Array | None, unit: float) -> Array:
        xp = self._xp
        packed = xp.empty((self._batches, *self._lengths), dtype=self._dtype)
        self._moved("pack", self._a, scales, 1 / unit, packed)
        return xp.ascontiguousarray(fft_of(xp).rfftn(packed, self._lengths, self._axes, "backward"))

    def _moved(
        self, kernel: str, a: Array, scales: Array | None, factor: float, out: Array
    ) -> Array:
        xp = self._xp
        own = xp.empty(0, dtype=self._dtype) if scales is None else xp.ascontiguousarray(scales)
        arguments = self._a.dtype.type(factor), xp.ascontiguousarray(a), own, out
        self._launch(kernel, a.size, scales, *arguments)
        return out

    def _launch(self, kernel: str, threads: int, scales: Array | None, *arguments: Array) -> None:
        # The real and imaginary parts of a complex entry share their scale.
        repeats = 1 if scales is None else self._a.shape[-1] // scales.shape[-1]
        period, spare = 0 if scales is None else repeats * scales.size, [0] * _MOST_AXES
        sizes = self._a.size, math.prod(self._lengths), self._inner, self._batches, period, repeats
        each = (self._lengths + spare)[:_MOST_AXES] + (self._edges + spare)[:_MOST_AXES]
        grid = by_value(np.array([*sizes, *each], np.uint32).tobytes())
        self._kernels[kernel]((-(-threads // THREADS),), (THREADS,), (grid, *arguments))
