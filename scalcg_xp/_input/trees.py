"""Taking nested containers apart, with whichever library knows them."""

import importlib.util
import sys
from collections.abc import Callable, Iterator, Mapping
from numbers import Number
from typing import Any, NamedTuple

import numpy as np

from scalcg_xp._basics.arrays import is_array
from scalcg_xp._basics.errors import install_hint


class Flattened(NamedTuple):
    leaves: dict[str, Any]  # by path, such as ['layer'][0].bias
    rebuild: Callable[[list[Any]], Any]


def is_tree(value: object) -> bool:
    """Lists of numbers, and rectangular lists of NumPy arrays, are one array."""
    if is_array(value) or value is None or isinstance(value, (Number, str)):
        return False
    if isinstance(value, Mapping):
        return True
    if not isinstance(value, (list, tuple)):
        jax = sys.modules.get("jax")
        return jax is not None and not jax.tree_util.all_leaves([value])
    others = [item for item in value if not isinstance(item, (float, int, np.generic))]
    if any(
        is_tree(item) or (is_array(item) and not isinstance(item, np.ndarray)) for item in others
    ):
        return True
    if not any(map(_holds_an_array, others)):
        return False
    return hasattr(value, "_fields") or len({np.shape(item) for item in value}) > 1


def _holds_an_array(value: object) -> bool:
    if isinstance(value, (list, tuple)):
        return any(map(_holds_an_array, value))
    return is_array(value)


def flattened(tree: object) -> Flattened:
    """None counts as a leaf."""
    found = None
    for found in _attempts(tree):
        if not any(map(is_tree, found.leaves.values())):
            break
    if found is None:
        raise ImportError(f"A tree of arrays needs optree, torch or JAX: {install_hint('trees')}.")
    return found


def _attempts(tree: object) -> Iterator[Flattened]:
    """JAX's comes last, since it sorts the keys of a dict."""
    if importlib.util.find_spec("optree"):
        import optree

        accessors, leaves, spec = optree.tree_flatten_with_accessor(tree, none_is_leaf=True)
        paths = (accessor.codify("") for accessor in accessors)
        yield Flattened(dict(zip(paths, leaves, strict=True)), spec.unflatten)
    if "torch" in sys.modules:
        from torch.utils import _pytree

        pairs, shape = _pytree.tree_flatten_with_path(tree)
        yield Flattened({_pytree.keystr(path): leaf for path, leaf in pairs}, shape.unflatten)
    if jax := sys.modules.get("jax"):
        pairs, shape = jax.tree.flatten_with_path(tree, is_leaf=lambda node: node is None)
        yield Flattened({jax.tree_util.keystr(path): leaf for path, leaf in pairs}, shape.unflatten)
