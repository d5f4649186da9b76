"""How much memory is free where an array lives, and how each library says that it ran out."""

import math
import re
import sys
from contextlib import suppress
from pathlib import Path

import array_api_compat as compat

from scalcg_xp._basics.arrays import Array, on_host
from scalcg_xp._basics.fourier import forget_plans

# Asking the system takes as long as a few small iterations, and below this all pairs take 10 MB.
LEAST_N_TO_ASK_THE_HOST = 50_000
_CGROUP = Path("/sys/fs/cgroup")
# cuBLAS, cuSOLVER, cuDNN and cuFFT report their own allocations as ..._ALLOC_FAILED. XLA says only
# that it could not make a plan for cuFFT.
_SIGNS = (
    *("out of memory", "can't allocate memory", "resource_exhausted", "_alloc_failed"),
    *("failed to create cufft", "failed to make cufft", "failed to allocate work area"),
)


def is_out_of_memory(error: BaseException) -> bool:
    """NumPy and CuPy raise a MemoryError. torch and JAX use several classes, so the text tells."""
    if isinstance(error, (RuntimeError, ValueError)):
        return any(sign in str(error).lower() for sign in _SIGNS)
    return isinstance(error, MemoryError)


def free_bytes(like: Array) -> float:
    """What the library could still allocate beside `like`, from its pool too; inf if unknown."""
    if on_host(like):
        return free_host_bytes()
    if compat.is_cupy_array(like):
        import cupy

        with like.device:
            pool = cupy.get_default_memory_pool()
            allowed = (pool.get_limit() or math.inf) - pool.used_bytes()
            return float(min(allowed, cupy.cuda.runtime.memGetInfo()[0] + pool.free_bytes()))
    if compat.is_torch_array(like) and (kind := like.device.type) in ("cuda", "xpu", "mps"):
        own = getattr(sys.modules["torch"], kind)
        if kind == "mps":
            return float(own.recommended_max_memory() - own.current_allocated_memory())
        idle = own.memory_reserved(like.device) - own.memory_allocated(like.device)
        with suppress(RuntimeError):  # some of Intel's GPUs cannot tell
            return float(own.mem_get_info(like.device)[0] + idle)
    if compat.is_jax_array(like):
        each = [device.memory_stats() or {} for device in like.sharding.addressable_devices]
        least = min(s.get("bytes_limit", math.inf) - s.get("bytes_in_use", 0) for s in each)
        # The processes of a multi-host array must decide alike, so none goes by its own devices.
        return float(least * len(each)) if like.is_fully_addressable else math.inf
    return math.inf


def empty_pools(like: Array) -> None:
    """Give what the libraries keep for reuse to the device, where cuBLAS and cuFFT allocate."""
    forget_plans()
    if compat.is_cupy_array(like):
        import cupy

        with like.device:  # both belong to the current device
            cupy.fft.config.get_plan_cache().clear()
            cupy.get_default_memory_pool().free_all_blocks()
    if (torch := sys.modules.get("torch")) and torch.cuda.is_initialized():
        index = getattr(like.device, "index", getattr(like.device, "id", None))
        torch.backends.cuda.cufft_plan_cache[index or 0].clear()
        torch.cuda.empty_cache()


def free_host_bytes() -> float:
    """inf where the system does not say. Linux ends a process that takes too much."""
    free = math.inf
    with suppress(OSError, IndexError):
        free = 1024 * int(Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0])
    with suppress(OSError, ValueError):  # a container's limit, unless it is "max"
        limit, used, parts = (
            (_CGROUP / f"memory.{name}").read_text() for name in ("max", "current", "stat")
        )
        # Cached files count as used, but give way.
        cached = sum(map(int, re.findall(r"(?m)^(?:in)?active_file (\d+)", parts)))
        free = min(free, int(limit) - int(used) + cached)
    return free
