"""Bounds on the variables, and what they do to a trial, in Array API calls.

A variable is *held* if it is at a bound with its gradient pointing outward. Trials lie on the
path clip(x + step d). The straight line from x to a trial is its *chord*, which takes d's place.
"""

from collections.abc import Callable
from typing import NamedTuple

from scalcg_xp._basics.arrays import Array, Namespace, clipped


class Box(NamedTuple):
    """A side is a float, perhaps infinite, or a flat array. Both hold exactly in x's dtype."""

    lower: Array
    upper: Array

    def map(self, function: Callable[[Array], Array]) -> "Box":
        """Applied to each side that is an array."""
        return Box(*(function(side) if getattr(side, "ndim", 0) else side for side in self))

    def cut(self, block: slice) -> "Box":
        return self if block == slice(None) else self.map(lambda side: side[block])

    def clip(self, xp: Namespace, x: Array) -> Array:
        lower, upper = self
        if isinstance(lower, float) == isinstance(upper, float):
            return clipped(xp, x, lower, upper)
        return clipped(xp, clipped(xp, x, lower, None), None, upper)

    def holds(self, x: Array, gradient: Array) -> Array:
        return ((x <= self.lower) & (gradient > 0)) | ((x >= self.upper) & (gradient < 0))

    def blocks(self, x: Array, direction: Array) -> Array:
        return ((x <= self.lower) & (direction < 0)) | ((x >= self.upper) & (direction > 0))

    def distance(self, xp: Namespace, x: Array, upward: Array) -> Array:
        return xp.where(upward, self.upper - x, x - self.lower)

    def projected(self, xp: Namespace, x: Array, gradient: Array) -> Array:
        """|x - clip(x - gradient)|, without the cancellation."""
        return xp.minimum(abs(gradient), self.distance(xp, x, gradient < 0))
