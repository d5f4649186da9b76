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
# Reordering its sums lets a loop use SIMD. NaN and inf keep their meaning.
_REORDERING = {"reassoc", "contract"}
# Leaving out the entries from Python saves much of the time to compile.
_INNER = _COMMON | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}


@cache
def _checksum(folder: Path) -> int:
    return zlib.crc32(b"".join(path.read_bytes() for path in sorted(folder.glob("*.py"))))


def compiled(loop: _Loop, variant: tuple[object, ...] = (), reorders_sums: bool = False) -> _Loop:
    """Compile a loop that Python calls, and keep the result on disk."""
    # Numba names its cache after the loop, and notices a change in the loop's own file only. With
    # a checksum in the name, it also notices one in a helper, and each variant has its own files.
    folder = Path(inspect.getfile(loop)).parent
    loop.__qualname__ += f"_{zlib.crc32(repr(variant).encode(), _checksum(folder)):08x}"
    options = _COMMON | {"no_cfunc_wrapper": True, "fastmath": reorders_sums and _REORDERING}
    done: _Loop
    try:
        done = numba.njit(cache=True, **options)(loop)
    except RuntimeError:  # no folder to keep the cache in
        done = numba.njit(**options)(loop)
    return done


def inner(loop: _Loop) -> _Loop:
    """For calls from compiled code only."""
    done: _Loop = numba.njit(fastmath=False, **_INNER)(loop)
    return done


def summing(loop: _Loop) -> _Loop:
    """As `inner`, for a loop that may reorder its sums."""
    done: _Loop = numba.njit(fastmath=_REORDERING, **_INNER)(loop)
    return done
