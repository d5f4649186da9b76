"""What the compilers of JAX and torch may take, and what they must leave alone."""

import sys
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

from scalcg_xp._basics.arrays import Namespace, library_name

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


def uncompiled(function: _Function) -> _Function:
    """Out of the reach of `torch.compile`. What it calls may still be compiled by itself."""
    if "torch._dynamo" in sys.modules and function not in _disabled:
        _disabled[function] = sys.modules["torch"].compiler.disable(function)
    found: _Function = _disabled.get(function, function)
    return found
