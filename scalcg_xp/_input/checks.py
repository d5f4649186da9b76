"""Checks on single options. Each takes the option's name and value, and returns the value."""

import math
from collections.abc import Iterable
from numbers import Real
from typing import Any

from scalcg_xp._basics.arrays import is_array
from scalcg_xp._basics.errors import unknown_name
from scalcg_xp._vectors import MOST_PAIRS

_PRECONDS = "auto", "diagonal", "grid", "kronecker", "graph", "identity"


def chosen(kind: str, value: object, choices: Iterable[str]) -> str:
    name = str(value).lower().replace("_", "-")
    if name not in choices:
        raise ValueError(unknown_name(kind, value, choices))
    return name


def number(name: str, value: Any) -> float:
    if isinstance(value, bool) or not (
        isinstance(value, Real) or (is_array(value) and not value.ndim)
    ):
        raise TypeError(f"{name} must be a number, not {value!r:.60}.")
    if not float(value) >= 0:
        raise ValueError(f"{name} must be zero or more, not {value}.")
    return float(value)


def length(name: str, value: Any) -> float | None:
    if not (found := number(name, value)):
        raise ValueError(f"{name} must be more than zero, or nothing could move. None is no limit.")
    return found if found < math.inf else None


def count(name: str, value: object, at_least: int = 0) -> float:
    found = number(name, value)
    if found < at_least or not (found.is_integer() or found == math.inf):
        raise ValueError(f"{name} must be a whole number, {at_least} or more, not {value}.")
    return found


def norm(name: str, value: object) -> object:
    if value not in (2, math.inf):
        raise ValueError(f"{name} must be 2 or inf, not {value!r}.")
    return value


def precond(name: str, value: object) -> object:
    """None stands for "auto"."""
    if isinstance(value, str):
        return None if (choice := chosen(name, value, _PRECONDS)) == "auto" else choice
    if not callable(value):
        raise TypeError(
            f"{name} must be a function v -> M v, or one of {', '.join(_PRECONDS)}, not "
            f"{value!r:.60}. For a matrix, pass lambda v: M @ v; for a diagonal, pass its square "
            "root as x_scale."
        )
    return value


def memory(name: str, value: object) -> int | str:
    if isinstance(value, str):
        if value.lower() not in ("auto", "full"):
            raise ValueError(
                f"{name} must be 'auto' or a number of pairs, or 'full', not {value!r}."
            )
        return value.lower()
    return int(min(count(name, value), MOST_PAIRS))
