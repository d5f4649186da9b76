"""Compiling loops. Importing this module imports Numba."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

_Loop = TypeVar("_Loop", bound=Callable[..., Any])


def _compile(loop: _Loop, **options: Any) -> _Loop:
    options |= {"nogil": True, "error_model": "numpy"}
    done: _Loop
    try:
        done = numba.njit(cache=True, **options)(loop)
    except RuntimeError:  # no folder to keep the cache in
        done = numba.njit(**options)(loop)
    return done


def compiled(loop: _Loop) -> _Loop:
    return _compile(loop, fastmath=False)


def summing(loop: _Loop) -> _Loop:
    """Reordering its sums lets a loop use SIMD. NaN and inf keep their meaning."""
    return _compile(loop, fastmath={"reassoc", "contract"})
