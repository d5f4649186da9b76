"""The metric of one leaf, and the number that judges it.

With each step scaled so that y.s = 1, the *misfit* of M over k steps is

    sqrt(sum of s.M^-1 s  *  sum of y.My) / k

It is at least 1, has no units, and is 1 only if My is a multiple of s (Li, 2018). If each leaf's
factor gets its best scale, the numerator is a sum over the leaves, of what is called their *cost*.
"""

import math
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from scalcg_xp._basics.arrays import Array, Namespace, cast, fetched
from scalcg_xp._vectors import Leaf


@dataclass(frozen=True)
class Steps:
    """Some s and y of one leaf, each stacked along a first axis."""

    s: Array
    y: Array

    def __len__(self) -> int:
        return int(self.s.shape[0])

    def __iter__(self) -> Iterator[tuple[Array, Array]]:
        return ((self.s[k, ...], self.y[k, ...]) for k in range(len(self)))

    def some(self, start: int | None, stop: int | None = None) -> "Steps":
        return Steps(self.s[start:stop, ...], self.y[start:stop, ...])

    def reshaped(self, xp: Namespace, *shape: int) -> "Steps":
        return Steps(*(xp.reshape(a, (len(self), *shape)) for a in (self.s, self.y)))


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
    """A positive definite matrix for one leaf. Its `product` is a pure function, for JAX."""

    name: str
    mixes = True  # it is no diagonal
    batches = True  # `product` also takes stacked operands, for a stack of leaves
    layout: Hashable = None  # what `product` must know beside its operands

    def __init__(self, xp: Namespace, leaf: Leaf, dtype: Any) -> None:
        self.xp, self.leaf, self.dtype = xp, leaf, dtype

    @classmethod
    def from_stored(
        cls, xp: Namespace, leaf: Leaf, scalars: Any, arrays: Mapping[str, Array]
    ) -> "Factor":
        raise NotImplementedError

    def stored(self) -> tuple[Any, dict[str, Array]]:
        raise NotImplementedError

    def operands(self, inverse: bool) -> list[Array]:
        """The product is proportional to the first."""
        raise NotImplementedError

    @staticmethod
    def product(xp: Namespace, layout: Any, operands: list[Array], a: Array) -> Array:
        """Of the leaf's array, or of a stack of them. It may overwrite `a`."""
        raise NotImplementedError

    def times(self, a: Array, inverse: bool = False) -> Array:
        """A new array, in the dtype of `a`."""
        xp, own = self.xp, cast(self.xp, a, self.dtype)
        own = self.product(xp, self.layout, self.operands(inverse), own)
        return own if own.dtype == a.dtype else cast(xp, own, a.dtype)

    def span(self) -> float:
        """The ratio of the extreme eigenvalues of its filter, if it has one."""
        return 1.0

    def energies(self, steps: Steps) -> Energies:
        xp, steps = self.xp, steps.reshaped(self.xp, *self.leaf.shape)
        sums = [xp.sum(steps.s * self.times(steps.s, True)), xp.sum(steps.y * self.times(steps.y))]
        return Energies(*fetched(xp, sums).tolist())


class Fit(NamedTuple):
    factor: Factor
    energies: Energies
