"""What the compilers of JAX and torch may take, and what they must leave alone."""

import sys
from collections.abc import Callable
from functools import cache, wraps
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from scalcg_xp._basics.arrays import Namespace, fetched, joined, library_name

_Function = TypeVar("_Function", bound=Callable[..., Any])

_disabled: dict[Any, Any] = {}


@cache
def jitted(xp: Namespace, function: Callable[..., Any], static: int) -> Callable[..., Any]:
    """The first `static` arguments are no arrays, and must be hashable."""
    if library_name(xp) != "jax":
        return function
    import jax

    compiled: Callable[..., Any] = jax.jit(function, static_argnums=tuple(range(static)))
    return compiled


def as_one_program(function: _Function) -> _Function:
    """For a pure function whose first argument is the namespace. Other libraries just call it.

    On JAX, the arrays and floats among its nested arguments are data. All else is compiled in.
    """

    def traced(xp: Namespace, tree: Any, fixed: tuple[Any, ...], data: list[Any]) -> Any:
        rest = iter(data)
        return function(xp, *tree.unflatten(next(rest) if k is None else k for k in fixed))

    traced.__name__ = function.__name__  # for JAX's profiler

    @wraps(function)
    def call(xp: Namespace, *arguments: Any) -> Any:
        if library_name(xp) != "jax":
            return function(xp, *arguments)
        import jax

        leaves, tree = jax.tree.flatten(arguments)
        kinds = jax.Array, float, np.generic, np.ndarray
        fixed = tuple(None if isinstance(leaf, kinds) else leaf for leaf in leaves)
        data = [leaf for leaf in leaves if isinstance(leaf, kinds)]
        return jitted(xp, traced, 3)(xp, tree, fixed, data)

    return cast(_Function, call)


def fetching(function: Callable[..., list[Any]]) -> Callable[..., NDArray[np.float64]]:
    """As `as_one_program`, for a function whose small arrays then come to the host together."""

    @as_one_program
    @wraps(function)
    def together(xp: Namespace, *arguments: Any) -> Any:
        return joined(xp, function(xp, *arguments))

    @wraps(function)
    def call(xp: Namespace, *arguments: Any) -> NDArray[np.float64]:
        is_jax = library_name(xp) == "jax"
        return fetched(xp, [together(xp, *arguments)] if is_jax else function(xp, *arguments))

    return call


def uncompiled(function: _Function) -> _Function:
    """Out of the reach of `torch.compile`. What it calls may still be compiled by itself."""
    if "torch._dynamo" in sys.modules and function not in _disabled:
        _disabled[function] = sys.modules["torch"].compiler.disable(function)
    found: _Function = _disabled.get(function, function)
    return found
