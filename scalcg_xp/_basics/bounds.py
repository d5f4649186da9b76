"""Bounds on the variables, as the caller states them."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, eq=False)
class Bounds:
    """lower <= x <= upper.

    A side is a number, an array of any library that broadcasts to x, or None for no bound.
    """

    lower: Any = None
    upper: Any = None
