"""Which leaves of a tree are variables, and which are carried along."""

import dataclasses
import warnings
from contextlib import suppress
from numbers import Integral, Number
from typing import Any

import numpy as np

from scalcg_xp._basics.arrays import as_numbers, dtype_name, is_array

# How many levels of attributes and containers are searched for floating-point data.
_DEPTH = 4


def sorted_out(leaves: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The variables, in the order of their paths; and None, integers, functions and so on."""
    given, carried = {}, {}
    for path, leaf in leaves.items():
        if type(leaf) is complex:
            raise TypeError(f"x0{path} is a Python complex number: make it an array.")
        if _is_floating(read := _read(leaf)):
            given[path] = read
            continue
        carried[path] = leaf
        if _holds_floating_arrays(leaf, _DEPTH):
            message = (
                f"x0{path}, a {type(leaf).__name__}, holds floating-point data but is no array of "
                "numbers, so it stays fixed. Make it an array or a dict of arrays to vary it, or "
                "pass it in args."
            )
            warnings.warn(message, RuntimeWarning, stacklevel=2)
    if any(leaf is not None for leaf in carried.values()):
        # In a model that has settings among its fields, a bare float is one too: a dropout rate.
        fields = [path for path in given if type(leaves[path]) is float and not path.endswith("]")]
        carried |= {path: given.pop(path) for path in fields}
    return dict(sorted(given.items())), carried


def _read(leaf: Any) -> Any:
    """A Series, a Decimal and the like as NumPy arrays, as they would be if they stood alone."""
    if isinstance(leaf, Number) and not isinstance(leaf, (Integral, float, np.generic)):
        return as_numbers(leaf, np.nan)
    if is_array(leaf) and dtype_name(leaf.dtype) != "object":
        return leaf
    with suppress(TypeError, ValueError):
        if hasattr(leaf, "__array__") or hasattr(leaf, "typecode"):
            return as_numbers(leaf, np.nan)
    return leaf


def _is_floating(leaf: Any) -> bool:
    return isinstance(leaf, float) or (is_array(leaf) and _has_floating_dtype(leaf))


def _has_floating_dtype(value: Any) -> bool:
    return dtype_name(getattr(value, "dtype", "")).startswith(("float", "bfloat", "complex"))


def _holds_floating_arrays(value: Any, depth: int) -> bool:
    """As a sparse matrix, a table with a column of names, or an object that is no tree does."""
    if isinstance(value, type) or not depth:
        return False
    if hasattr(value, "shape") and _has_floating_dtype(value):
        return True
    if isinstance(value, np.ndarray):  # of records, or of objects
        parts: Any = [value[name] for name in value.dtype.names or ()]
    elif hasattr(value, "items") and callable(value.items):
        parts = [part for _, part in value.items()]
    elif isinstance(value, (list, tuple)):
        parts = value
    elif dataclasses.is_dataclass(value):
        parts = [getattr(value, field.name, None) for field in dataclasses.fields(value)]
    else:
        parts = getattr(value, "__dict__", {}).values()
    return any(_holds_floating_arrays(part, depth - 1) for part in parts)
