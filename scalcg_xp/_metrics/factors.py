"""The metric of one leaf, and the number that judges it.

With each step scaled so that y.s = 1, the *misfit* of M over k steps is

    sqrt(sum of s.M^-1 s  *  sum of y.My) / k

It is at least 1, has no units, and is 1 only if My is a multiple of s (Li, 2018). If each leaf's
factor gets its best scale, the numerator is a sum over the leaves, of what is called their *cost*.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

from scalcg_xp._basics.arrays import Array, Namespace, fetched
from scalcg_xp._vectors import Leaf

Steps: TypeAlias = list[tuple[Array, Array]]
"""Some s and y, in a leaf's shape."""


def reshaped(xp: Namespace, steps: Steps, leaf: Leaf) -> Steps:
    return [(xp.reshape(s, leaf.shape), xp.reshape(y, leaf.shape)) for s, y in steps]


class Energies(NamedTuple):
    s: float  # the sum of s.M^-1 s
    y: float  # and of y.My

    @property
    def cost(self) -> float:
        return math.sqrt(self.s * self.y) if 0 <= self.s * self.y < math.inf else math.inf

    @property
    def best_scale(self) -> float | None:
        """None if the leaf has not moved."""
        return math.sqrt(self.s / self.y) if 0 < self.cost < math.inf else None


class Factor:
    """This one is a diagonal, and the base of the others."""

    name = "diagonal"

    def __init__(self, xp: Namespace, leaf: Leaf, dtype: Any, values: Array = None) -> None:
        self.xp, self.leaf, self.dtype, self.values = xp, leaf, dtype, values

    @classmethod
    def from_stored(
        cls, xp: Namespace, leaf: Leaf, scalars: Any, arrays: Mapping[str, Array]
    ) -> "Factor":
        return cls(xp, leaf, arrays["values"].dtype, arrays["values"])

    def stored(self) -> tuple[Any, dict[str, Array]]:
        return [], {"values": self.values}

    def times(self, a: Array, inverse: bool = False) -> Array:
        """It may overwrite `a`, which has its dtype."""
        return a / self.values if inverse else a * self.values

    def span(self) -> float:
        """The ratio of its extreme eigenvalues, apart from any diagonal scaling."""
        return 1.0

    def energies(self, steps: Steps) -> Energies:
        xp = self.xp
        sums = [
            xp.sum(a * self.times(1.0 * a, inverse=not side))
            for step in steps
            for side, a in enumerate(step)
        ]
        return Energies(*fetched(xp, sums).reshape(-1, 2).sum(axis=0).tolist())


class Fit(NamedTuple):
    factor: Factor
    energies: Energies
