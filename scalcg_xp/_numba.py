"""Compiling loops. Importing this module imports Numba."""

import inspect
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba

_Loop = TypeVar("_Loop", bound=Callable[..., Any])


# Dividing by zero gives inf, and so needs no branch.
_COMMON: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
# Leaving out the entries from Python saves much of the time to compile.
_INNER = _COMMON | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}


@cache
def _checksum(folder: Path) -> int:
    return zlib.crc32(b"".join(path.read_bytes() for path in sorted(folder.glob("*.py"))))


def compiled(loop: _Loop) -> _Loop:
    """Compile a loop that Python calls, and keep the result on disk."""
    # Numba's cache notices a change in the loop's own file only. With a checksum of the folder
    # in the cache's name, it also notices one in a helper that the loop imports.
    loop.__qualname__ += f"_{_checksum(Path(inspect.getfile(loop)).parent):08x}"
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
