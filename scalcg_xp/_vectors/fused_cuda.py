"""Launching the fused CUDA kernels on CuPy arrays.

The caller makes the arrays' device current; launches go to the current stream.
"""

from functools import cache
from importlib import resources
from typing import Any

import numpy as np

from scalcg_xp._arrays import Array, Namespace
from scalcg_xp._vectors.kernels import Vectors
from scalcg_xp._vectors.protocol import Move, Reading

# These must match kernels.cu.
_THREADS, _WARP = 256, 32
_SCALED, _USE_PAIR, _KEEP_PAIR, _SET_ANCHOR = 1, 2, 4, 8

# Enough to fill a large GPU. It does not depend on the device, so neither do the sums.
_MOST_BLOCKS = 1024
_FIELDS = len(Reading._fields)
_C_TYPES = {4: "float", 8: "double"}  # by size in bytes

OPTIONS = ("--std=c++17",)
INSTANTIATIONS = tuple(
    f"{kernel}<{c_type}>"
    for kernel in ("trial", "measure", "total", "advance")
    for c_type in _C_TYPES.values()
)


def source() -> str:
    return resources.files(__package__).joinpath("kernels.cu").read_text(encoding="utf-8")


@cache
def _build(cupy: Namespace, device_id: int) -> dict[str, Any]:
    """The kernels by name. A loaded kernel belongs to one device."""
    if cupy.cuda.runtime.is_hip:
        raise RuntimeError("they are written for CUDA, and this CuPy runs on ROCm")
    module = cupy.RawModule(code=source(), options=OPTIONS, name_expressions=INSTANTIATIONS)
    return {name: module.get_function(name) for name in INSTANTIATIONS}


class CudaKernels:
    """A raw kernel checks nothing, so every argument gets its exact C type here."""

    def __init__(self, cupy: Namespace, like: Array) -> None:
        self.xp = cupy
        self._kernels = _build(cupy, like.device.id)
        self._n, self._dtype = like.shape[0], like.dtype
        self._blocks = max(1, min(-(-self._n // _THREADS), _MOST_BLOCKS))
        self._partials = cupy.empty(_FIELDS * self._blocks, dtype=np.float64)
        self._reading = cupy.empty(_FIELDS, dtype=np.float64)

    def trial(self, v: Vectors, step: float) -> Array:
        point = self.xp.empty(self._n, dtype=self._dtype)
        self._sweep("trial", v, 0, (step,), (point, v.x, v.d, v.scale))
        return point

    def measure(self, v: Vectors, f: Array | float, gradient: Array, paired: bool) -> Reading:
        arrays = (self._partials, self.xp.ascontiguousarray(gradient), v.g, v.d, v.p, v.q, v.scale)
        self._sweep("measure", v, _USE_PAIR * paired, (), arrays)
        held: Array = self._partials if isinstance(f, float) else f
        self._kernels[f"total<{_C_TYPES[held.dtype.itemsize]}>"](
            (_FIELDS,),
            (_WARP,),
            (np.int32(self._blocks), np.int32(held is f), self._reading, self._partials, held),
        )
        reading = Reading(*self._reading.get().tolist())
        return reading._replace(f=f) if isinstance(f, float) else reading

    def advance(self, v: Vectors, gradient: Array, move: Move) -> Array:
        point = self.xp.empty(self._n, dtype=self._dtype)
        flags = (
            _USE_PAIR * any(move.direction[3:])
            | _KEEP_PAIR * move.keep_pair
            | _SET_ANCHOR * (move.anchor_step is not None)
        )
        scalars = (move.step, move.slide, move.next_step, move.anchor_step or 0.0, *move.direction)
        gradient = self.xp.ascontiguousarray(gradient)
        arrays = (point, v.x, v.g, v.d, gradient, v.p, v.q, v.anchor, v.scale)
        self._sweep("advance", v, flags, scalars, arrays)
        return point

    def release(self) -> None:
        """CuPy's memory pool does the recycling."""

    def _sweep(
        self,
        kernel: str,
        v: Vectors,
        flags: int,
        scalars: tuple[float, ...],
        arrays: tuple[Array | None, ...],
    ) -> None:
        with np.errstate(all="ignore"):
            rounded = np.array(scalars, dtype=self._dtype)
        arguments = (
            np.int64(self._n),
            np.int32(flags | _SCALED * (v.scale is not None)),
            *rounded,
            # The flags keep the kernel away from an absent array's placeholder.
            *(v.x if array is None else array for array in arrays),
        )
        launch = self._kernels[f"{kernel}<{_C_TYPES[self._dtype.itemsize]}>"]
        launch((self._blocks,), (_THREADS,), arguments)
