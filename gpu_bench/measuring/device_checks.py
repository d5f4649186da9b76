"""What only real hardware can settle. The tests run these on a simulated device."""

import itertools
import math
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

from gpu_bench.measuring.devices import Device
from gpu_bench.measuring.meter import in_any_shape
from scalcg_xp import Bounds, minimize
from scalcg_xp._basics.arrays import device_keyword, to_host
from scalcg_xp._basics.cuda import load
from scalcg_xp._basics.memory import free_bytes, is_out_of_memory
from scalcg_xp._basics.precision import cupy_compute_type
from scalcg_xp._kernels.cuda import kernels as cuda_kernels

_CUPY_TF32 = 7  # its number for that compute type
_LEAST_FOR_TF32 = 80
# What a full device is left with, in vectors: enough for any kernels, but not for 40 pairs.
_VECTORS_LEFT = 48


class Finding(NamedTuple):
    passed: bool | None  # None if this device cannot show it
    details: str


def checks_for(device: Device, n: int) -> dict[str, Callable[[], Finding]]:
    """By name, those that apply. They use up to `n` variables."""
    checks: dict[str, Callable[[], Finding]] = {}
    if device.backend != "numpy":
        checks["TF32 and autocast change no iterate"] = lambda: _full_precision(device, n)
        checks["a subnormal bound holds"] = lambda: _subnormal_bound(device)
    if not (device.on_host or device.fused_obstacle):
        checks["measure has 64 registers and no spills"] = lambda: _registers(device)
    if device.knows_its_memory and not device.on_host:
        checks["a full device loses no run"] = lambda: _full_device(device, n)
    return checks


def _full_precision(device: Device, n: int) -> Finding:
    """The objective has no product of matrices, so only the solver could be affected."""
    if (capability := _cupy_capability(device)) < _LEAST_FOR_TF32:
        return Finding(None, f"compute capability {capability / 10} has no TF32")
    differences, (function, x0) = [], device.problem("nondquar", 24 * 24, "float32")
    square = in_any_shape(function, device.xp), device.xp.reshape(x0, (24, 24))
    cases: list[tuple[tuple[Any, Any], dict[str, Any]]] = [
        (device.problem("nondquar", min(n, 10**5), "float32"), {"memory": 10}),
        (device.problem("nondquar", min(n, 256), "float32"), {"memory": "full"}),
    ]
    # Under TF32, torch takes these metrics' products in float64, and so rounds them otherwise.
    if device.backend != "torch" or device.on_host:
        cases += [
            (square, {"precond": k, "memory": 8, "maxiter": 18}) for k in ("grid", "kronecker")
        ]
    for problem, options in cases:
        keywords: dict[str, Any] = {"kernels": "portable", "maxiter": 12} | options
        expected = to_host(minimize(*problem, jac=True, **keywords).x)
        with _lower_precision(device):
            found = to_host(minimize(*problem, jac=True, **keywords).x)
        differences.append(np.abs(found - expected).max())
    return Finding(max(differences) == 0, f"largest difference in x: {max(differences):.1e}")


def _cupy_capability(device: Device) -> int:
    """CuPy ignores a request for TF32 on an older card, so the check would pass there untested."""
    return (
        int(device.like.device.compute_capability) if device.backend == "cupy" else _LEAST_FOR_TF32
    )


@contextmanager
def _lower_precision(device: Device) -> Iterator[None]:
    library = sys.modules[device.backend]
    if device.backend == "jax":
        with library.default_matmul_precision("bfloat16"):
            yield
    elif device.backend == "cupy":
        with cupy_compute_type(_CUPY_TF32), mock.patch.dict(os.environ, CUPY_TF32="1"):
            yield
    else:
        before = library.get_float32_matmul_precision()
        # On the CPU, this switch selects other kernels, which round differently.
        library.set_float32_matmul_precision(before if device.on_host else "medium")
        try:
            with library.autocast(device.like.device.type):
                yield
        finally:
            library.set_float32_matmul_precision(before)


def _subnormal_bound(device: Device) -> Finding:
    lower, seen = 1e-42, []

    def rising(x: Any) -> tuple[Any, Any]:
        seen.append(float(to_host(x)[0]))
        return x[0], device.xp.ones_like(x)

    kernels = "portable" if device.fused_obstacle else "fused"
    result = minimize(rising, device.like + 1, jac=True, bounds=Bounds(lower), kernels=kernels)
    return Finding(result.success and min(seen) >= lower, f"least x: {min(seen):.1e} >= {lower}")


def _registers(device: Device) -> Finding:
    """Of the kernels as this machine's compiler builds them."""
    import cupy

    place, kernels = device.like.device, []
    with cupy.cuda.Device(number := place.id if device.backend == "cupy" else place.index):
        for types, is_bounded in itertools.product(("float,float", "double,float"), (False, True)):
            name = cuda_kernels.measure_instantiation(types, is_bounded)
            kernels.append(load(cupy, number, cuda_kernels.source(), (name,))[name])
        registers = max(kernel.num_regs for kernel in kernels)
        local = max(kernel.local_size_bytes for kernel in kernels)
    return Finding(registers <= 64 and not local, f"{registers} registers, {local} bytes spilled")


def _full_device(device: Device, n: int) -> Finding:
    n = min(n, 4 * 10**6, int(device.free_bytes() / (8 * _VECTORS_LEFT)))
    objective, x0 = device.problem("nondquar", n, "float32")
    device.empty_pools()
    filling = _filled(device, 4 * n * _VECTORS_LEFT)
    try:
        kept = []
        for memory in ("auto", 100):
            result = minimize(objective, x0, jac=True, gtol=0, maxiter=40, memory=memory)
            if result.nit < 40:
                return Finding(False, result.message)
            kept.append(result.npairs)
            is_short = "Memory was short" in result.message
            del result
    finally:
        filling.clear()
        device.empty_pools()
    details = f"n = {n}: kept {kept[0]} pairs with memory='auto', and {kept[1]} with memory=100"
    return Finding(True, details if is_short else f"{details}; no allocation failed")


def _filled(device: Device, bytes_left: int) -> list[Any]:
    """Arrays that take the rest of the device."""
    xp, arrays, share = device.xp, [], 2
    while share < 2**10 and (excess := free_bytes(device.like) - bytes_left) > bytes_left / 50:
        try:
            count = math.ceil(min(excess / share, 2**32) / 4)
            arrays.append(xp.empty(count, dtype=xp.float32, **device_keyword(device.like)))
        except Exception as error:
            if not is_out_of_memory(error):
                raise
            share *= 2  # the free memory is in pieces
    return arrays
