"""Compiling loops. Importing this module imports Numba."""

import inspect
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core.caching import FunctionCache

_Loop = TypeVar("_Loop", bound=Callable[..., Any])


# Dividing by zero gives inf, and so needs no branch.
_COMMON: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
# Reordering its sums lets a loop use SIMD. NaN and inf keep their meaning.
_REORDERING = {"reassoc", "contract"}
# Leaving out the entries from Python saves much of the time to compile.
_INNER = _COMMON | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}


class _OptionalCache(FunctionCache):  # type: ignore[misc]
    """Numba's cache, whose faults cost only the time to compile. Numba itself lets them through."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # unpickling a damaged file can raise anything
            with suppress(OSError):
                self.flush()  # so that this compilation takes its place
            return None

    def save_overload(self, signature: Any, compilation: Any) -> None:
        with suppress(Exception):  # a full disk, or that damaged file again
            super().save_overload(signature, compilation)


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
    done: _Loop = numba.njit(**options)(loop)
    with suppress(RuntimeError, OSError):  # no folder to keep the cache in
        vars(done)["_cache"] = _OptionalCache(loop)
    return done


def inner(loop: _Loop) -> _Loop:
    """For calls from compiled code only."""
    done: _Loop = numba.njit(fastmath=False, **_INNER)(loop)
    return done


def summing(loop: _Loop) -> _Loop:
    """As `inner`, for a loop that may reorder its sums."""
    done: _Loop = numba.njit(fastmath=_REORDERING, **_INNER)(loop)
    return done
