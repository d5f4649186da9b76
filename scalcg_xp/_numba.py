"""Compiling loops. Importing this module imports Numba."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

_Loop = TypeVar("_Loop", bound=Callable[..., Any])


# Dividing by zero gives inf, and so needs no branch.
_COMMON: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
# Leaving out the entries from Python saves much of the time to compile.
_INNER = _COMMON | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def compiled(loop: _Loop) -> _Loop:
    done: _Loop
    try:
        done = numba.njit(cache=True, no_cfunc_wrapper=True, **_COMMON)(loop)
    except RuntimeError:  # no folder to keep the cache in
        done = numba.njit(**_COMMON)(loop)
    return done


def inner(loop: _Loop) -> _Loop:
    """For calls from compiled code only."""
    done: _Loop = numba.njit(fastmath=False, **_INNER)(loop)
    return done


def summing(loop: _Loop) -> _Loop:
    """As `inner`. Reordering its sums lets a loop use SIMD; NaN and inf keep their meaning."""
    done: _Loop = numba.njit(fastmath={"reassoc", "contract"}, **_INNER)(loop)
    return done
