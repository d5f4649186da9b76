"""Running a grid problem in one pass over memory: by Numba on the host, and by CUDA on a GPU.

torch's tensors lend their memory to NumPy or CuPy for it.
"""

import warnings
from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from scalcg_xp._basics.adapters import Adapter, torch_to_cupy, torch_to_numpy
from scalcg_xp._basics.arrays import NUMBA_FROM, Array, Namespace, library_name, on_host
from scalcg_xp._basics.cuda import C_TYPES, THREADS, load, read_source
from scalcg_xp._basics.errors import is_installed
from scalcg_xp._basics.memory import is_out_of_memory
from scalcg_xp._basics.threads import ChunkRunner
from scalcg_xp.problems._problem import Function, Spec

_ROWS_PER_BLOCK = 32  # as in grids.cu
# The fewest grid points for one thread. Their work then outweighs starting it.
_POINTS_PER_BAND = 1 << 18
_KERNELS = ("diffusion", "design", "add_up")


class Stencil(NamedTuple):
    """A grid problem as its loop and its kernel see it."""

    name: str  # of both
    nx: int
    ny: int
    # Five numbers, or rows with one for each column. grids.cu names them.
    coefficients: tuple[ArrayLike, ...]
    offset: float = 0.0  # added to f


def source() -> str:
    return read_source("scalcg_xp.problems", "grids.cu")


def instantiations(c_type: str) -> tuple[str, ...]:
    return tuple(f"{kernel}<{c_type}>" for kernel in _KERNELS)


def fused(spec: Spec, definition: Function, stencil: Stencil) -> Function:
    if library_name(spec.xp) not in ("numpy", "cupy", "torch"):
        return definition
    coefficients = spec.constant([np.broadcast_to(row, stencil.nx) for row in stencil.coefficients])
    if on_host(coefficients) and spec.n < NUMBA_FROM:
        return definition
    return Fused(definition, stencil, coefficients, library_name(spec.xp) == "torch")


class Fused:
    """It leaves to the `definition` any x that is not of the problem's own kind."""

    def __init__(
        self, definition: Function, stencil: Stencil, coefficients: Array, on_torch: bool
    ) -> None:
        self.definition, self._stencil = definition, stencil
        self._coefficients, self._on_torch = coefficients, on_torch

    def __call__(self, x: Array) -> tuple[Array, Array]:
        own = self._coefficients
        is_alike = type(x) is type(own) and x.dtype == own.dtype and x.device == own.device
        if is_alike and not (self._on_torch and _is_traced(x)) and self._pass:
            return self._pass(x)
        return self.definition(x)

    @cached_property
    def _pass(self) -> Function | None:
        own, stencil = self._coefficients, self._stencil
        if on_host(own):
            try:
                from scalcg_xp.problems import _grid_loops
            except ImportError:  # Numba is optional, and a solve says if it is broken
                return None
            build = partial(_on_cpu, getattr(_grid_loops, stencil.name), stencil)
            return _lent(torch_to_numpy(), build, own) if self._on_torch else build(own)
        if self._on_torch and not (own.is_cuda and is_installed("cupy")):
            return None  # a solve says so
        try:
            import cupy

            build = partial(_on_cuda, cupy, stencil)
            return _lent(torch_to_cupy(own), build, own) if self._on_torch else build(own)
        except Exception as error:
            if is_out_of_memory(error):
                raise
            message = f"Using the slower objective: its CUDA kernels cannot be built ({error})."
            warnings.warn(message, RuntimeWarning, stacklevel=2)
            return None


def _is_traced(tensor: Array) -> bool:
    """Whether torch is differentiating, mapping or compiling, and must see the operations."""
    import torch

    if tensor.requires_grad or torch.compiler.is_compiling():
        return True
    try:
        tensor.data_ptr()
    except RuntimeError:  # the wrappers of torch.func have no memory of their own
        return True
    return torch.autograd.forward_ad.unpack_dual(tensor).tangent is not None


def _lent(adapter: Adapter, build: Callable[[Array], Function], coefficients: Array) -> Function:
    with adapter.scope():
        function = build(adapter.to_kernels(coefficients))

    def on_tensors(x: Array) -> tuple[Array, Array]:
        with adapter.scope():
            f, g = function(adapter.to_kernels(x))
            return adapter.to_caller(f[...]), adapter.to_caller(g)  # a NumPy scalar becomes 0-d

    return on_tensors


def _on_cpu(loop: Callable[..., None], stencil: Stencil, coefficients: Array) -> Function:
    def function(x: Array) -> tuple[Array, Array]:
        # A runner for each call leaves no thread behind, and is safe for several callers.
        runner = ChunkRunner(stencil.ny, -(-_POINTS_PER_BAND // stencil.nx))
        rows = np.require(x, requirements=["C", "A"]).reshape(stencil.ny, stencil.nx)
        # One running sum over the rows would cost f a digit, which searches by f alone need.
        shares, g = np.zeros(stencil.ny), np.empty(x.size, x.dtype)
        try:
            runner.run(loop, rows, coefficients, shares, g.reshape(rows.shape))
        finally:
            runner.shut_down()
        return x.dtype.type(shares.sum() + stencil.offset), g

    return function


def _on_cuda(cupy: Namespace, stencil: Stencil, coefficients: Array) -> Function:
    c_type = C_TYPES[coefficients.dtype.itemsize]
    kernels = load(cupy, coefficients.device.id, source(), instantiations(c_type))
    sweep, add_up = (kernels[f"{name}<{c_type}>"] for name in (stencil.name, "add_up"))
    blocks = -(-stencil.nx // THREADS) * -(-stencil.ny // _ROWS_PER_BLOCK)
    shape = np.int32(stencil.nx), np.int32(stencil.ny)

    def function(x: Array) -> tuple[Array, Array]:
        f, g = cupy.empty((), dtype=x.dtype), cupy.empty(x.size, dtype=x.dtype)
        shares = cupy.empty(blocks, dtype=np.float64)
        sweep((blocks,), (THREADS,), (*shape, coefficients, cupy.ascontiguousarray(x), g, shares))
        add_up((1,), (THREADS,), (np.int32(blocks), np.float64(stencil.offset), shares, f))
        return f, g

    return function
