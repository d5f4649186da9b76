"""Setting up a backend for timing."""

import importlib.util
import time
from collections.abc import Callable
from typing import Any

from gpu_bench.meter import Objective
from scalcg_xp import get_backend, problems

BACKENDS = ("numpy", "torch", "jax", "cupy")


def timed_problem(
    name: str, n: int, backend: str, dtype: str, device: str | None = None
) -> tuple[Objective, Any]:
    """A built-in problem and its start. On JAX it is jitted, for every solver."""
    if backend != "jax":
        problem = problems.get(name, n, xp=backend, dtype=dtype, device=device)
        return problem, problem.x0
    get_backend("jax")
    import jax

    jax.config.update("jax_enable_x64", True)
    problem = problems.get(name, n, xp="jax", dtype=dtype)
    objective = jax.jit(problem.__call__)
    jax.block_until_ready(objective(problem.x0))
    return objective, problem.x0


def cuda_clock() -> Callable[[], float]:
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


def clock_for(backend: str) -> Callable[[], float]:
    return cuda_clock() if backend == "cupy" else time.perf_counter


def gpu_name() -> str:
    import cupy

    return str(cupy.cuda.runtime.getDeviceProperties(cupy.cuda.Device().id)["name"].decode())


def torch_has_cuda() -> bool:
    if importlib.util.find_spec("torch") is None:
        return False
    import torch

    return bool(torch.cuda.is_available())
