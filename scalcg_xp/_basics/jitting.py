"""Letting JAX compile a function that is written for any library."""

from collections.abc import Callable
from functools import cache
from typing import Any

from scalcg_xp._basics.arrays import Namespace, library_name


@cache
def jitted(xp: Namespace, function: Callable[..., Any], static: int) -> Callable[..., Any]:
    """The first `static` arguments are no arrays, and must be hashable."""
    if library_name(xp) != "jax":
        return function
    import jax

    compiled: Callable[..., Any] = jax.jit(function, static_argnums=tuple(range(static)))
    return compiled
