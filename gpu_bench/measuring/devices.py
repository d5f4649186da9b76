"""The device that a benchmark runs on: its problems, its clock and its memory."""

import argparse
import math
import sys
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from typing import Any

import numpy as np

from gpu_bench.measuring.meter import Objective
from scalcg_xp import get_backend, problems
from scalcg_xp._basics.arrays import device_scope, dtype_name, has_float64, moved, on_host
from scalcg_xp._basics.backend import choose_backend, choose_device, gpu_obstacle
from scalcg_xp._basics.memory import free_bytes, free_host_bytes
from scalcg_xp._kernels import fused_obstacle

Clock = Callable[[], float]

_ASSUMED_FREE = 4e9  # bytes, where the system does not say


def add_device_flags(parser: argparse.ArgumentParser, default: str) -> None:
    backends = "auto", "numpy", "torch", "jax", "cupy"
    parser.add_argument("--backend", choices=backends, default=default, help=f"default: {default}")
    parser.add_argument("--device", help="like cpu, cuda or cuda:1 (default: the backend's)")


class Device:
    def __init__(self, backend: str, name: str | None = None) -> None:
        if backend == "auto":
            backend, name = _best_backend(name)
        self.backend, self.xp = backend, choose_backend(backend, name)[0]
        if backend == "jax":
            sys.modules["jax"].config.update("jax_enable_x64", True)
        self.handle = choose_device(self.xp, name)
        self.like = moved(np.zeros(1), self.xp, self.handle, self.xp.float32)
        self.on_host = on_host(self.like)
        self.widest_dtype = "float64" if has_float64(self.xp, self.handle) else "float32"
        self.fused_obstacle = fused_obstacle(self.xp, self.like)

    def __str__(self) -> str:
        if self.on_host:
            return f"{self.backend} on the CPU"
        where = self.like.device
        if self.backend == "cupy":
            runtime = sys.modules["cupy"].cuda.runtime
            name = runtime.getDeviceProperties(where.id)["name"].decode()
            driver = runtime.driverGetVersion()
            return f"cupy on {name}, driver for CUDA {driver // 1000}.{driver % 1000 // 10}"
        if self.backend == "torch" and where.type == "cuda":
            return f"torch on {sys.modules['torch'].cuda.get_device_name(where)}"
        return f"{self.backend} on {getattr(where, 'device_kind', where)}"

    def scope(self) -> AbstractContextManager[Any]:
        return device_scope(self.xp, self.handle)

    def problem(self, name: str, n: int, dtype: str) -> tuple[Objective, Any]:
        """A built-in problem and its start. On JAX it is jitted, for every solver."""
        problem = problems.get(name, n, xp=self.xp, dtype=dtype, device=self.handle)
        objective = sys.modules["jax"].jit(problem.__call__) if self.backend == "jax" else problem
        float(objective(problem.x0)[0])  # compiles
        return objective, problem.x0

    def hosts(self, library: str | None) -> bool:
        """Whether a solver that needs this library's arrays can keep them on this device."""
        if library == "torch" and self.backend == "cupy":
            return bool(get_backend("torch").cuda.is_available())
        return self.on_host or library in (None, self.backend)

    def lend(self, library: str | None, objective: Objective, x0: Any) -> tuple[Objective, Any]:
        """The very same objective and start, on another library's arrays."""
        xp, own_dtype = get_backend(library or self.backend), x0.dtype
        dtype = np.float64 if library == "numpy" else getattr(xp, dtype_name(own_dtype))
        if library in (None, self.backend) and dtype == own_dtype:
            return objective, x0
        shares_gpu = self.hosts(library) and not self.on_host

        def outward(array: Any) -> Any:
            return xp.from_dlpack(array) if shares_gpu else moved(array, xp, None, dtype)

        def lent(x: Any) -> tuple[Any, Any]:
            x = self.xp.from_dlpack(x) if shares_gpu else moved(x, self.xp, self.handle, own_dtype)
            f, g = objective(x)
            return float(f), outward(g)

        return lent, outward(x0)

    def clock(self) -> Clock:
        """It waits for the device. JAX has no such call, so a `Meter` waits for its arrays."""
        if self.backend == "cupy":
            return _cuda_clock()
        if self.backend != "torch" or self.on_host:
            return time.perf_counter

        def clock() -> float:
            sys.modules["torch"].accelerator.synchronize(self.like.device)
            return time.perf_counter()

        return clock

    def empty_pools(self) -> None:
        """What one library holds is out of another's reach, even once it is free."""
        if torch := sys.modules.get("torch"):
            torch.cuda.empty_cache()
        if self.backend == "cupy":
            sys.modules["cupy"].get_default_memory_pool().free_all_blocks()

    @property
    def knows_its_memory(self) -> bool:
        return free_bytes(self.like) < math.inf

    def free_bytes(self) -> float:
        self.empty_pools()
        return _or_assumed(free_bytes(self.like))


def free_bytes_on_host() -> float:
    return _or_assumed(free_host_bytes())


def _or_assumed(free: float) -> float:
    return free if free < math.inf else _ASSUMED_FREE


def _best_backend(name: str | None) -> tuple[str, str | None]:
    if name and name.lower() == "cpu":
        return "numpy", None
    if gpu_obstacle(name) is None:
        return "cupy", name
    with suppress(ImportError, OSError):
        import torch

        if accelerator := torch.accelerator.current_accelerator(check_available=True):
            return "torch", name or accelerator.type
    with suppress(ImportError, RuntimeError):
        import jax

        if jax.default_backend() != "cpu":
            return "jax", name
    return "numpy", name


def _cuda_clock() -> Clock:
    """Seconds on the device's own clock, by CUDA events on the current stream."""
    import cupy

    latest = cupy.cuda.Event()
    seconds = 0.0
    latest.record()

    def clock() -> float:
        # Short intervals are added up, since one long one is only a float32.
        nonlocal latest, seconds
        event = cupy.cuda.Event()
        event.record()
        event.synchronize()
        latest, seconds = event, seconds + cupy.cuda.get_elapsed_time(latest, event) / 1e3
        return float(seconds)

    return clock
