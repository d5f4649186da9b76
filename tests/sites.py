"""The places where a test can run: a library, a device and a set of kernels."""

from dataclasses import dataclass

import array_api_strict
import numpy as np
import pytest
import torch

from scalcg_xp import get_backend, minimize, problems
from scalcg_xp._basics.arrays import moved
from scalcg_xp._basics.backend import gpu_obstacle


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


def _on_gpu(site, present):
    marks = [pytest.mark.gpu, pytest.mark.skipif(not present, reason="needs a real GPU")]
    return pytest.param(site, marks=marks)


_BOTH = ("portable", "fused")
_CUPY_WORKS = gpu_obstacle() is None

SITES = [
    *(Site(library, kernels) for library in ("numpy", "torch", "jax") for kernels in _BOTH),
    *(Site("array_api_strict", "portable", name) for name in (None, "device1", "no_float64")),
    *(_on_gpu(Site("cupy", kernels), _CUPY_WORKS) for kernels in _BOTH),
    _on_gpu(Site("torch", "portable", "cuda"), torch.cuda.is_available()),
    _on_gpu(Site("torch", "fused", "cuda"), torch.cuda.is_available() and _CUPY_WORKS),
]
