"""Keeping the solver's products out of the lower precisions that a caller may have switched on.

TF32 keeps three digits, and bfloat16 two. torch on a GPU uses TF32 only between two matrices, which
`vector @ matrix` counts as; so on a GPU the kernels take `matrix @ vector` alone.
"""

import operator
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import TypeAlias

import numpy as np

from scalcg_xp._basics.arrays import Array, Namespace, library_name

Product: TypeAlias = Callable[[Array, Array], Array]

_CUPY_DEFAULT_COMPUTE_TYPE = 1
_CUPY_SWITCH = threading.RLock()


def full_precision_matmul(xp: Namespace, like: Array) -> Product:
    library = library_name(xp)
    if library == "jax":
        return partial(xp.matmul, precision="highest")
    if library == "cupy" and os.environ.get("CUPY_TF32", "0") != "0":
        return _without_cupys_tf32
    if library == "torch":
        import torch

        kind = like.device.type
        if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
            guarded: Product = torch.autocast(kind, enabled=False)(operator.matmul)
            return _in_float64 if _has_tf32(like) else guarded
        if _has_tf32(like):
            return _in_float64
    return operator.matmul


def _has_tf32(like: Array) -> bool:
    import torch

    if like.device.type != "cuda" or like.dtype != torch.float32:
        return False
    switches = torch.backends.cuda.matmul
    precision = getattr(switches, "fp32_precision", None)  # from torch 2.9
    return bool(switches.allow_tf32 if precision is None else precision == "tf32")


def _in_float64(a: Array, b: Array) -> Array:
    """Neither TF32 nor autocast touches it. Only a learned metric multiplies two matrices."""
    if b.ndim > 1:
        return (a.double() @ b.double()).to(a.dtype)
    import torch

    with torch.autocast(a.device.type, enabled=False):
        return a @ b


@contextmanager
def cupy_compute_type(number: int) -> Iterator[None]:
    """For CuPy's float32 products. It has only a global switch."""
    import cupy

    with _CUPY_SWITCH:  # or one thread could take another's setting for the caller's
        callers = cupy._core.get_compute_type(np.float32)
        cupy._core.set_compute_type(np.float32, number)
        try:
            yield
        finally:
            cupy._core.set_compute_type(np.float32, callers)


def _without_cupys_tf32(a: Array, b: Array) -> Array:
    """CuPy takes `matrix @ vector` as a product of matrices too."""
    with cupy_compute_type(_CUPY_DEFAULT_COMPUTE_TYPE):
        return a @ b


def torch_lowers_host_products() -> bool:
    """As after `set_float32_matmul_precision`. On the CPU that reaches every product, even dot."""
    import torch

    matmul = getattr(torch.backends.mkldnn, "matmul", None)
    if matmul is None:  # before torch 2.9
        return bool(torch.get_float32_matmul_precision() != "highest")
    return matmul.fp32_precision not in ("none", "ieee")
