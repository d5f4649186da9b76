"""Choosing the array library."""

import importlib
import sys
from types import ModuleType
from typing import Any

import numpy as np

from scalcg_xp._basics.arrays import Namespace, device_scope, library_name, moved
from scalcg_xp._basics.errors import first_line, install_hint, unknown_name
from scalcg_xp._basics.memory import is_out_of_memory
from scalcg_xp._basics.versions import cupy_packages, too_old

_NAMESPACES = {
    "numpy": "array_api_compat.numpy",
    "cupy": "array_api_compat.cupy",
    "torch": "array_api_compat.torch",
    "jax": "jax.numpy",
    "array_api_strict": "array_api_strict",
}

LAZY_REFUSAL = (
    "Dask arrays are lazy, and would rebuild their graph at every step. Call .compute() first, "
    "or split the variables over MPI ranks with comm=."
)


def get_backend(xp: str | ModuleType = "auto") -> Namespace:
    """Return the Array API namespace for a library's name or module.

    "auto" gives CuPy if a GPU really works, and NumPy otherwise. Asking for CuPy
    outright raises an error where it cannot run.
    """
    return choose_backend(xp)[0]


def choose_backend(xp: str | ModuleType, device: Any = None) -> tuple[Namespace, str]:
    """The namespace and, for "auto", why it was chosen."""
    if not isinstance(xp, (str, ModuleType)):
        raise TypeError(f"xp must be an array module, its name or 'auto', not {xp!r}.")
    name = xp.lower().replace("-", "_") if isinstance(xp, str) else library_name(xp)
    name = name.removeprefix("array_api_compat.").partition(".")[0]
    if name == "auto":
        obstacle = gpu_obstacle(device)
        if obstacle:
            return _import("numpy"), f"no GPU: {obstacle}"
        return _import("cupy"), "a GPU works"
    if name == "dask":
        raise TypeError(LAZY_REFUSAL)
    if name == "cupy" and (obstacle := gpu_obstacle(device)):
        raise RuntimeError(f"Cannot run on CuPy: {obstacle}. xp='auto' falls back to NumPy.")
    if name in _NAMESPACES:
        return _import(name), ""
    if isinstance(xp, str) or not hasattr(xp, "asarray"):
        raise ValueError(unknown_name("backend", name, ["auto", *_NAMESPACES]))
    return xp, ""


def choose_device(xp: Namespace, name: str | None) -> Any:
    """The device that a command line names: cpu, cuda, cuda:1, 1, mps, ... None is the default."""
    if name is None:
        return None
    library, text = library_name(xp), name.strip().lower()
    kind, _, number = (f"cuda:{text}" if text.isdecimal() else text).partition(":")
    kind = "cuda" if kind == "gpu" else kind
    try:
        device = _device(library, kind, int(number or 0))
        moved(np.zeros(1), xp, device, xp.float32)
    except Exception as error:  # each library has its own kinds
        raise ValueError(
            f"{library} cannot use the device {name!r} ({first_line(error)}). Name another, "
            "such as cpu or cuda:0, or another backend."
        ) from error
    return device


def _device(library: str, kind: str, number: int) -> Any:
    if library == "torch":
        return kind if kind == "cpu" else f"{kind}:{number}"
    if library == "jax":
        import jax

        return jax.devices("gpu" if kind == "cuda" else kind)[number]
    if kind != (only := "cuda" if library == "cupy" else "cpu"):
        raise ValueError(f"it runs only on {only}")
    return number if library == "cupy" else None


def gpu_obstacle(device: Any = None) -> str | None:
    """What keeps CuPy from computing on this device, with the remedy; None if nothing does."""
    try:
        import cupy
    except ImportError as error:
        if error.name != "cupy":
            remedy = "reinstall it"
            if len(packages := cupy_packages()) > 1:
                remedy = f"run pip uninstall {' '.join(packages)}, and install just one of them"
            return f"CuPy fails to import ({first_line(error)}); {remedy}"
        other = "or `cuda12` for a CUDA 12 driver or a card older than Turing"
        return f"CuPy is not installed; {install_hint('cuda13')}, {other}"
    if fault := too_old("cupy"):
        return fault
    is_gpu = str(getattr(device, "id", device)).removeprefix("cuda:").isdecimal()
    try:
        # An import succeeds without a driver, and an allocation without a compiler.
        with device_scope(cupy, device if is_gpu else None):
            cupy.empty(1).fill(1.0)
    except Exception as error:
        if is_out_of_memory(error):
            return f"the GPU is out of memory ({first_line(error)}); free some, or pick another one"
        return (
            f"CuPy finds no working device ({first_line(error)}); check that nvidia-smi runs, that "
            "the device has free memory and that the driver suits CuPy's CUDA version"
        )
    return None


def _import(name: str) -> Namespace:
    try:
        return importlib.import_module(_NAMESPACES[name])
    except ImportError as error:
        state = "fails to import" if sys.modules.get(name) else "is not installed"
        raise ImportError(f"The backend {name} {state} ({error}): pip install {name}.") from error
