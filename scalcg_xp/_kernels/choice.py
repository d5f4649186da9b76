"""Choosing the kernels for an array."""

import sys
import warnings
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from scalcg_xp._basics import adapters
from scalcg_xp._basics.adapters import Adapter
from scalcg_xp._basics.arrays import NUMBA_FROM, Array, Namespace, library_name, on_host
from scalcg_xp._basics.errors import install_hint, is_installed
from scalcg_xp._basics.precision import torch_lowers_host_products
from scalcg_xp._basics.versions import too_old
from scalcg_xp._kernels.portable.graphs import GraphKernels, portable_graph_kernels
from scalcg_xp._kernels.portable.kernels import NUMPY_BLOCK, PortableKernels
from scalcg_xp._kernels.portable.stacked_numpy import StackedKernels
from scalcg_xp._vectors import Kernels

KERNELS = ("auto", "portable", "fused")

# The least n at which a run on CUDA is told that it lacks the fused kernels. A smaller one is
# seldom long enough to repay installing CuPy.
_WARN_ON_CUDA_FROM = 100_000

# The fewest edges of a graph for the Numba kernels, as NUMBA_FROM is for n.
_NUMBA_FROM_EDGES = 5000

_failures_reported: set[str] = set()


class Choice(NamedTuple):
    kernels: Kernels
    adapter: Adapter
    name: str
    reason: str = ""

    def temporaries(self, bounded: bool) -> int:
        """The room that a pass with pairs takes for itself, in long vectors, as a test finds it.

        That includes the gaps that short arrays leave in the blocks of CuPy's pool.
        """
        if self.name == "fused" or self.kernels.xp is np:
            return 0
        return 25 if bounded else 16


class _UnavailableError(Exception):
    def __init__(self, reason: str, surprising: bool = False) -> None:
        super().__init__(reason)
        self.surprising = surprising


def choose_kernels(wanted: str, xp: Namespace, like: Array, pair_precision: str) -> Choice:
    reason = ""
    if wanted == "auto" and on_host(like) and like.shape[0] < NUMBA_FROM:
        reason = f"n is below {NUMBA_FROM}"
    elif wanted != "portable":
        try:
            return _fused(xp, like, pair_precision)
        except _UnavailableError as obstacle:
            reason = str(obstacle)
            if wanted == "fused":
                raise RuntimeError(
                    f"kernels='fused' is not available: {reason}. kernels='auto' falls back "
                    "to the portable kernels."
                ) from obstacle.__cause__
            if obstacle.surprising and reason not in _failures_reported:
                _failures_reported.add(reason)
                message = f"Using the slower portable kernels: {reason}."
                warnings.warn(message, RuntimeWarning, stacklevel=2)
    return Choice(*_portable(wanted, xp, like), "portable", reason)


def _portable(wanted: str, xp: Namespace, like: Array) -> tuple[Kernels, Adapter]:
    if library_name(xp) == "jax" and like.shape[0]:
        if not (wanted == "auto" and on_host(like) and like.shape[0] < NUMBA_FROM):
            from scalcg_xp._kernels.jax.kernels import JittedKernels

            return JittedKernels(xp, like), Adapter()
        adapter = adapters.jax_to_numpy(like)
    elif (
        library_name(xp) == "torch"
        and on_host(like)
        and (wanted == "auto" or torch_lowers_host_products())
    ):
        adapter = adapters.torch_to_numpy()
    elif library_name(xp) == "torch":
        from scalcg_xp._kernels.portable.in_place_torch import InPlaceTorchKernels

        return InPlaceTorchKernels(xp, like), Adapter()
    elif library_name(xp) == "numpy":
        adapter = Adapter()
    else:
        return PortableKernels(xp, like), Adapter()
    # On the same memory, NumPy's calls cost a fraction of theirs, and need no compiling.
    like = adapter.to_kernels(like)
    is_short = 0 < like.shape[0] <= NUMPY_BLOCK
    return StackedKernels(like) if is_short else PortableKernels(np, like), adapter


def fused_obstacle(xp: Namespace, like: Array) -> str | None:
    """Why fused kernels are not to be expected for this array, with any remedy."""
    library = library_name(xp)
    if on_host(like):
        package, obstacle = "numba", f"Numba is not installed; {install_hint('fast')}"
    elif library == "torch" and like.device.type == "cuda":
        import torch

        if torch.version.hip:
            return "they are written for CUDA, and this torch runs on ROCm"
        extra = "cuda12" if str(torch.version.cuda).startswith("12") else "cuda13"
        package, obstacle = "cupy", f"CuPy is missing; {install_hint(extra)}"
    elif library == "cupy":
        is_rocm = sys.modules["cupy"].cuda.runtime.is_hip
        return "they are written for CUDA, and this CuPy runs on ROCm" if is_rocm else None
    else:
        return f"{library} arrays on this device are out of Numba's and CuPy's reach"
    return None if is_installed(package) else obstacle


def _fused(xp: Namespace, like: Array, pair_precision: str) -> Choice:
    if obstacle := fused_obstacle(xp, like):
        on_cuda = getattr(like.device, "type", None) == "cuda"
        is_large = on_cuda and like.shape[0] >= _WARN_ON_CUDA_FROM
        raise _UnavailableError(obstacle, is_large or library_name(xp) == "cupy")
    return (_fused_cpu if on_host(like) else _fused_cuda)(library_name(xp), like, pair_precision)


def _fused_cpu(library: str, like: Array, pair_precision: str) -> Choice:
    try:
        from scalcg_xp._kernels.numba.kernels import CpuKernels
    except ImportError as error:
        raise _UnavailableError(f"Numba fails to import ({error})", surprising=True) from error
    if fault := too_old("numba"):
        raise _UnavailableError(fault, surprising=True)
    adapter = Adapter()
    if library == "torch":
        adapter = adapters.torch_to_numpy()
    elif library == "jax":
        adapter = adapters.jax_to_numpy(like)
    return Choice(CpuKernels(adapter.to_kernels(like), pair_precision), adapter, "fused")


def _fused_cuda(library: str, like: Array, pair_precision: str) -> Choice:
    from scalcg_xp._kernels.cuda.kernels import CudaKernels

    try:
        import cupy
    except ImportError as error:
        raise _UnavailableError(f"CuPy fails to import ({error})", surprising=True) from error
    if fault := too_old("cupy"):
        raise _UnavailableError(fault, surprising=True)
    try:
        adapter = adapters.torch_to_cupy(like) if library == "torch" else Adapter()
        with adapter.scope():
            return Choice(
                CudaKernels(cupy, adapter.to_kernels(like), pair_precision), adapter, "fused"
            )
    except MemoryError:
        raise
    except Exception as error:
        reason = f"the CUDA kernels cannot be built ({error})"
        raise _UnavailableError(reason, surprising=True) from error


def graph_kernels(wanted: str, xp: Namespace, precision: str, edges: int) -> GraphKernels:
    """For arrays in the namespace that the other kernels work in."""
    if xp.__name__ == "cupy":  # and not its wrapper, so the other kernels are fused
        from scalcg_xp._kernels.cuda.graphs import CudaGraphKernels

        return CudaGraphKernels(xp, precision)
    is_worth = wanted == "fused" or (wanted == "auto" and edges >= _NUMBA_FROM_EDGES)
    if xp is np and is_worth and is_installed("numba") and not too_old("numba"):
        with suppress(ImportError):
            from scalcg_xp._kernels.numba.graphs import CpuGraphKernels

            return CpuGraphKernels()
    return portable_graph_kernels(xp)
