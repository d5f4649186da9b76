"""Checking what the caller's functions return."""

import math
from contextlib import suppress
from numbers import Real
from typing import Any

import array_api_compat as compat
import numpy as np

from scalcg_xp._basics.arrays import (
    Array,
    as_numbers,
    detached,
    dtype_name,
    holds_device_array,
    is_array,
    is_foreign_array,
    library_name,
    library_of,
    moved,
    on_host,
    stacked_beside,
)
from scalcg_xp._input import TreeVariables, Variables, refuse_lazy


def checked_flat_result(returned: object, variables: Variables) -> tuple[Array | float, Array]:
    """f and the gradient, where x is a real NumPy vector."""
    if type(returned) is tuple and len(returned) == 2:
        f, g = returned
        fits = type(g) is np.ndarray and g.shape == variables.shape and g.dtype == variables.dtype
        if fits and isinstance(f, (float, np.floating)):
            return float(f), g
    f, g = checked_pair(returned)
    g = checked_vector(g, variables)
    return checked_value(f, variables), g


def split_aux(returned: object) -> tuple[object, object]:
    if not (isinstance(returned, (tuple, list)) and len(returned) == 2):
        raise TypeError(
            f"With has_aux=True, fun must return (f, aux) in the place of f, not "
            f"{_describe(returned)}. With jac=True as well, that is ((f, aux), gradient)."
        )
    return returned[0], returned[1]


def checked_pair(returned: object, has_aux: bool = False) -> tuple[object, object]:
    if not (isinstance(returned, (tuple, list)) and len(returned) == 2):
        raise TypeError(
            f"With jac=True, fun must return the pair (f, gradient), not {_describe(returned)}. "
            "Return both, or pass the gradient as a function: jac=gradient."
        )
    if not has_aux and isinstance(returned[0], (tuple, list)) and len(returned[0]) > 1:
        raise TypeError(
            f"fun returned {len(returned[0])} items in the place of f. If they are (f, aux), pass "
            "has_aux=True."
        )
    return returned[0], returned[1]


def checked_scalar(f: Array) -> Array:
    """f as a real 0-d array or a number, still attached to any autodiff graph."""
    if isinstance(f, Real):
        return f
    if isinstance(f, (tuple, list)) and len(f) == 2:
        raise TypeError(
            "fun returned a pair. If it is (f, gradient), pass jac=True; if (f, aux), has_aux=True."
        )
    if isinstance(f, (tuple, list)) and len(f) == 1:
        return checked_scalar(f[0])
    if not is_foreign_array(f):
        f = _read(f, masked=math.nan)
    if isinstance(f, complex) or (is_array(f) and "complex" in dtype_name(f.dtype)):
        raise TypeError("fun returned a complex f: return its real part or its squared modulus.")
    if not is_array(f) or math.prod(f.shape) != 1:
        raise TypeError(
            f"f must be a single real number, but fun returned {_describe(f)}. "
            "Check that fun returns its value, summed over all terms."
        )
    return f if f.ndim == 0 else compat.array_namespace(f).reshape(f, ())


def checked_value(f: Array, variables: Variables) -> Array | float:
    """f as a float, or as a 0-d array on x's device, to be fetched with the other scalars."""
    if isinstance(f, (float, np.floating)):
        return float(f)
    f = detached(checked_scalar(f))
    xp = variables.xp
    if compat.is_numpy_array(f) or not _is_native(f, variables):
        return float(f)
    return variables.adopt(f) if f.dtype in (xp.float32, xp.float64) else float(f)


def checked_vector(g: Array, variables: Variables, name: str = "The gradient") -> Array:
    """A gradient, or the like, as a flat real array in x's precision."""
    if isinstance(variables, TreeVariables):
        return variables.joined(g, name, checked_vector)
    if not (
        _is_native(g, variables) and g.shape == variables.shape and g.dtype == variables.dtype
    ) or (type(g) is not np.ndarray and _is_sparse(g)):
        g = _converted(g, variables, name)
    return variables.flatten(detached(g))


@np.errstate(all="ignore")
def _converted(g: Array, variables: Variables, name: str) -> Array:
    xp = variables.xp
    for densify in ("to_dense", "toarray", "todense"):
        if _is_sparse(g) and hasattr(g, densify):
            g = getattr(g, densify)()
    if not variables.is_on_host and isinstance(g, (list, tuple)) and holds_device_array(g):
        g = _stacked(g, variables, name)
    if not is_foreign_array(g):
        g = _read(g, masked=0.0)
    if not is_array(g):
        raise TypeError(
            f"{name} must be an array of numbers like x, not {_describe(g)}. "
            "To return other values beside f, see has_aux."
        )
    if "complex" in dtype_name(g.dtype) and not variables.is_complex:
        raise TypeError(f"{name} is complex, but x is real: start from a complex x0.")
    if not _is_native(g, variables) and on_host(g) and variables.is_on_host:
        g = moved(g, xp, variables.device, variables.dtype)
    if not _is_native(g, variables):
        raise TypeError(
            f"{name} is a {library_of(g)} array on {compat.device(g)}, but x is a "
            f"{library_name(xp)} array on {variables.device}. Compute it with the library and "
            "on the device of x, or move x with xp= and device=."
        )
    shape = tuple(g.shape)
    if shape != variables.shape and not math.prod(shape) == math.prod(variables.shape) == 1:
        raise ValueError(
            f"{name} has shape {shape}, but x has shape {variables.shape}. "
            "Return it in the shape of x."
        )
    return xp.astype(g, variables.dtype, copy=False)


def _stacked(parts: Any, variables: Variables, name: str) -> Array:
    """From a list of entries or rows that are on a device."""
    arrays = (part for part in parts if is_array(part))
    if not variables.is_complex and any("complex" in dtype_name(a.dtype) for a in arrays):
        raise TypeError(f"{name} is complex, but x is real: start from a complex x0.")
    try:
        return stacked_beside(variables.xp, parts, variables.device, variables.dtype)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be an array of numbers like x: {error}") from error


def _is_sparse(value: Array) -> bool:
    if compat.is_torch_array(value):
        return "sparse" in str(value.layout)
    return "sparse" in type(value).__module__


def _read(value: object, masked: float) -> Array:
    """As a plain NumPy array if it holds numbers, and otherwise as it is, for the error."""
    with suppress(TypeError, ValueError, RuntimeError):
        if (numbers := as_numbers(value, masked)) is not None:
            return numbers
    return value.tolist() if isinstance(value, np.ndarray) else value


def _is_native(array: Array, variables: Variables) -> bool:
    """Whether this is a plain array of x's library, on x's device."""
    if type(array) is np.ndarray:
        return library_name(variables.xp) == "numpy"
    if not is_foreign_array(array):
        return False
    refuse_lazy(array)
    same_library = library_of(array) == library_name(variables.xp)
    # JAX moves data between its devices by itself, and has many spellings of one layout.
    return same_library and (compat.is_jax_array(array) or compat.device(array) == variables.device)


def _describe(value: Array) -> str:
    if is_array(value) and value.ndim:
        return f"an array of shape {tuple(value.shape)}"
    if isinstance(value, (tuple, list)):
        return f"{len(value)} items"
    return f"{value!r:.60}"
