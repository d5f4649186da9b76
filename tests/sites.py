"""The places where a test can run: a library, a device and a set of kernels."""

from dataclasses import dataclass
from functools import cache

import array_api_strict
import numpy as np
import pytest
import torch

from scalcg_xp import get_backend, minimize, problems
from scalcg_xp._basics.arrays import moved
from scalcg_xp._basics.backend import gpu_obstacle
from tests import simulator


@dataclass(frozen=True)
class Site:
    library: str
    kernels: str
    device_name: str = None

    def __str__(self):
        return "-".join(filter(None, (self.library, self.device_name, self.kernels)))

    @property
    def xp(self):
        return get_backend(self.library)

    @property
    def device(self):
        if self.library == "array_api_strict" and self.device_name:
            return array_api_strict.Device(self.device_name)
        return self.device_name

    @property
    def dtypes(self):
        return ["float32"] if self.device_name == "no_float64" else ["float64", "float32"]

    def array(self, values, dtype=None):
        dtype = getattr(self.xp, dtype or self.dtypes[0])
        return moved(np.array(values), self.xp, self.device, dtype)

    def problem(self, name, n, dtype=None):
        return problems.get(name, n, xp=self.library, dtype=dtype, device=self.device)

    def minimize(self, fun, x0, jac=True, **keywords):
        return minimize(fun, x0, jac=jac, kernels=self.kernels, **keywords)


@cache
def why_no_cupy():
    """None if it works, on a real card or on the simulated device."""
    fault = gpu_obstacle()
    return fault and f"{simulator.obstacle() or 'there is a real card'}, and {fault}"


def _on_gpu(site, obstacle):
    skip = pytest.mark.skipif(bool(obstacle), reason=str(obstacle))
    return pytest.param(site, marks=[pytest.mark.gpu, skip])


_BOTH = ("portable", "fused")
_HAS_TORCH_CUDA = not simulator.is_chosen() and torch.cuda.is_available()
_WHY_NO_TORCH_CUDA = None if _HAS_TORCH_CUDA else "torch on CUDA needs a real GPU"

SITES = [
    *(Site(library, kernels) for library in ("numpy", "torch", "jax") for kernels in _BOTH),
    *(Site("array_api_strict", "portable", name) for name in (None, "device1", "no_float64")),
    *(_on_gpu(Site("cupy", kernels), why_no_cupy()) for kernels in _BOTH),
    _on_gpu(Site("torch", "portable", "cuda"), _WHY_NO_TORCH_CUDA),
    _on_gpu(Site("torch", "fused", "cuda"), _WHY_NO_TORCH_CUDA or why_no_cupy()),
]
