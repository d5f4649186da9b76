"""Building modules of raw kernels through CuPy."""

from functools import cache
from importlib import resources
from typing import Any

import numpy as np

from scalcg_xp._basics.arrays import Array, Namespace

THREADS, WARP = 256, 32  # as in sums.cu
C_TYPES = {4: "float", 8: "double"}  # by size in bytes
OPTIONS = ("--std=c++17",)


@cache
def read_source(package: str, name: str) -> str:
    """A file of kernels, after the sums that it may use."""
    files = resources.files("scalcg_xp._basics.cuda") / "sums.cu", resources.files(package) / name
    return "\n".join(file.read_text(encoding="utf-8") for file in files)


@cache
def load(cupy: Namespace, device_id: int, source: str, names: tuple[str, ...]) -> dict[str, Any]:
    """The kernels by name. A loaded kernel belongs to one device, which must be current."""
    if cupy.cuda.runtime.is_hip:
        raise RuntimeError("they are written for CUDA, and this CuPy runs on ROCm")
    module = cupy.RawModule(code=source, options=OPTIONS, name_expressions=names)
    return {name: module.get_function(name) for name in names}


def by_value(content: bytes) -> Array:
    """A C structure. CuPy passes a host array of one element by value."""
    return np.frombuffer(content, _struct_dtype(len(content)))


@cache
def _struct_dtype(size: int) -> np.dtype[np.void]:
    return np.dtype([("bytes", np.uint8, size)])
