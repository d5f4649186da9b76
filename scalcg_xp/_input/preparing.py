"""From x0 to a description of the variables, and their flat vector on the device."""

import warnings
from types import ModuleType
from typing import Any

import array_api_compat as compat
import numpy as np

from scalcg_xp._basics.arrays import (
    Array,
    Namespace,
    dtype_name,
    floating_dtype,
    is_masked,
    library_name,
    library_of,
    moved,
    on_host,
)
from scalcg_xp._basics.backend import choose_backend
from scalcg_xp._basics.reductions import all_of
from scalcg_xp._basics.versions import check_version
from scalcg_xp._input.leaves import sorted_out
from scalcg_xp._input.tree_variables import TreeVariables
from scalcg_xp._input.trees import flattened, is_tree
from scalcg_xp._input.variables import Variables, as_array, refuse_lazy

_COMPLEX = {"float32": "complex64", "float64": "complex128"}


def prepare(
    x0: object, xp: str | ModuleType | None = None, device: Any = None, dtype: Any = None
) -> tuple[Variables, Array]:
    """The flat array may share x0's memory."""
    if is_tree(x0):
        return _prepare_tree(x0, xp, device, dtype)
    return _prepare_array(x0, "x0", xp, device, dtype)


def _prepare_array(
    x0: object, name: str, xp: str | ModuleType | None, device: Any, dtype: Any
) -> tuple[Variables, Array]:
    if is_masked(x0):
        message = (
            f"{name} has masked entries. They are variables too, and start from the data under "
            "the mask, which fun does not see. To hold them, give them a zero or masked gradient."
        )
        warnings.warn(message, RuntimeWarning, stacklevel=2)
        x0 = np.ma.array(x0).data
    source = as_array(x0, name)
    probed = source.device if device is None and compat.is_cupy_array(source) else device
    namespace, why = (None, "") if xp is None else choose_backend(xp, probed)
    if namespace is None:
        namespace = compat.array_namespace(source)
    check_version(library_name(namespace))
    if device is None and library_of(source) == library_name(namespace):
        device = _device(source)
    natural = dtype_name(source.dtype)
    if "float" not in natural and "complex" not in natural:
        natural = "float64"
    dtype = floating_dtype(namespace, device, dtype, natural)
    is_complex = dtype_name(dtype).startswith("complex")
    if natural.startswith("complex") and not is_complex:
        raise TypeError(
            f"{name} is complex, so dtype must be complex too, not {dtype_name(dtype)}."
        )
    with np.errstate(all="ignore"):
        x = moved(source, namespace, device, dtype)
    refuse_lazy(x)  # under jax.jit, even a copy of values is a tracer
    variables = Variables(namespace, _device(x), dtype, tuple(x.shape), is_complex, on_host(x), why)
    with variables.scope():
        if not all_of(namespace, namespace.isfinite(x)):
            raise ValueError(
                f"{name} holds NaN or inf (as {dtype_name(dtype)}): start from a finite point."
            )
    if variables.is_sharded:
        from scalcg_xp._input.sharded import ShardedVariables

        variables = ShardedVariables.of(variables, variables.device)
    with variables.scope():
        return variables, variables.flatten(x)


def _device(array: Array) -> Any:
    sharding = getattr(array, "sharding", None)
    return sharding if hasattr(sharding, "mesh") else compat.device(array)


def _prepare_tree(
    x0: object, xp: str | ModuleType | None, device: Any, dtype: Any
) -> tuple[Variables, Array]:
    tree = flattened(x0)
    given, carried = sorted_out(tree.leaves)
    if not given:
        raise ValueError(
            "x0 is empty: there must be at least one variable. In a tree, only floating-point "
            "leaves are variables, so write 1.0 for 1."
        )
    arrays = {path: leaf for path, leaf in given.items() if not isinstance(leaf, float)}
    _check_leaves(arrays)
    like = next(iter(arrays.values()), np.zeros(1))
    if xp is None:
        xp, device = compat.array_namespace(like), _device(like) if device is None else device
    real = _shared_precision([like, *arrays.values()], choose_backend(xp, device)[0], device, dtype)
    prepared = {
        path: _prepare_array(
            np.asarray(leaf) if isinstance(leaf, (float, np.generic)) else leaf,
            f"x0{path}",
            xp,
            device,
            _COMPLEX[real] if "complex" in dtype_name(getattr(leaf, "dtype", float)) else real,
        )
        for path, leaf in given.items()
    }
    leaves = {path: variables for path, (variables, _) in prepared.items()}
    first = next(iter(leaves.values()))
    if type(first) is not Variables:
        raise TypeError(
            f"x0{next(iter(leaves))} lies on a mesh of devices, and a tree of such arrays cannot "
            "be one sharded vector. Pass one sharded array, or put the tree on one device."
        )
    with first.scope():
        flat = first.xp.concat([piece for _, piece in prepared.values()])
    template = tree._replace(leaves=dict.fromkeys(tree.leaves) | carried)
    whole = first.xp, first.device, flat.dtype, tuple(flat.shape), False, first.is_on_host
    return TreeVariables(*whole, first.why_this_library, leaves, template), flat


def _shared_precision(leaves: list[Array], xp: Namespace, device: Any, asked: Any) -> str:
    """The leaves share one vector, and so the widest precision among them, if none is asked for."""
    if asked is None:
        names = {dtype_name(leaf.dtype) for leaf in leaves}
        kept = [floating_dtype(xp, device, None, name) for name in sorted(names)]
    else:
        kept = [floating_dtype(xp, device, asked)]
    return "float64" if {"float64", "complex128"} & set(map(dtype_name, kept)) else "float32"


def _check_leaves(arrays: dict[str, Any]) -> None:
    first = None
    for path, leaf in arrays.items():
        refuse_lazy(leaf)
        place = f"a {library_of(leaf)} array on {compat.device(leaf)}"
        first = first or (path, place)
        if place != first[1] and not hasattr(_device(leaf), "mesh"):
            raise TypeError(
                f"x0{path} is {place}, but x0{first[0]} is {first[1]}. Put all leaves in one "
                "library and on one device."
            )
