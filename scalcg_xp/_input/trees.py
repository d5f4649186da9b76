"""Taking nested containers apart, with whichever library knows them, or else by hand."""

import copy
import importlib.util
import itertools
import sys
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from numbers import Number
from operator import itemgetter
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
    return found or _by_hand(tree)


def _by_hand(tree: Any, path: str = "") -> Flattened:
    """For dicts, lists and tuples, with the paths that the libraries give."""
    make: Callable[[list[Any]], Any]
    if isinstance(tree, dict):
        children = {f"{path}[{key!r}]": child for key, child in tree.items()}
        keys, empty = list(tree), copy.copy(tree)
        empty.clear()
        make = partial(_filled, empty, keys)
    elif isinstance(tree, tuple) and hasattr(tree, "_fields"):
        children = {f"{path}.{name}": getattr(tree, name) for name in tree._fields}
        make = type(tree)._make  # type: ignore[attr-defined]
    elif isinstance(tree, (list, tuple)):
        children = {f"{path}[{k}]": child for k, child in enumerate(tree)}
        make = type(tree)
    elif isinstance(tree, Mapping):
        raise ImportError(
            f"A tree with a {type(tree).__name__} in it needs optree: {install_hint('trees')}, or "
            "make that a dict."
        )
    else:
        return Flattened({path: tree}, itemgetter(0))
    parts = [_by_hand(child, own) for own, child in children.items()]
    # The function keeps no leaf alive, since it outlives x0.
    makers = [(part.rebuild, len(part.leaves)) for part in parts]

    def rebuild(leaves: list[Any]) -> Any:
        rest = iter(leaves)
        return make([own(list(itertools.islice(rest, count))) for own, count in makers])

    return Flattened({own: leaf for part in parts for own, leaf in part.leaves.items()}, rebuild)


def _filled(empty: dict[Any, Any], keys: list[Any], values: list[Any]) -> dict[Any, Any]:
    """A dict of the same class as `empty`."""
    filled = copy.copy(empty)
    filled.update(zip(keys, values, strict=True))
    return filled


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
