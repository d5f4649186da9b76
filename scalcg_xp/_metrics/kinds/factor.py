"""The metric of one leaf, and the number that judges it.

With each step scaled so that y.s = 1, the *misfit* of M over k steps is

    sqrt(sum of s.M^-1 s  *  sum of y.My) / k

It is at least 1, has no units, and is 1 only if My is a multiple of s (Li, 2018). If each leaf's
factor gets its best scale, the numerator is a sum over the leaves, of what is called their *cost*.
"""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

from scalcg_xp._basics.arrays import Array, Namespace, scaled_as
from scalcg_xp._metrics.kinds.evidence import Sample, Steps
from scalcg_xp._vectors import Leaf

# The share of a misfit that a change must leave, or a screening promise, to be worth making.
GAIN = 0.8
# The share of the mean energy that a fit adds to each part's, so that none grows unmeasured.
DAMPING = 0.01
# The steps of a window.
WINDOW = 4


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

    mixes = True  # it is no diagonal
    batches = True  # `product` also takes stacked operands, for a stack of leaves
    has_inverse = True  # so the pairs can be brought along from it
    span = 1.0  # the ratio of the extreme eigenvalues of its filter, if it has one
    layout: Hashable = None  # what `product` must know beside its operands

    def __init__(
        self, xp: Namespace, leaf: Leaf, arrays: dict[str, Array], scalars: Any = ()
    ) -> None:
        """The arrays and the scalars are what a checkpoint stores."""
        self.xp, self.leaf, self.arrays, self.scalars = xp, leaf, arrays, scalars
        self.dtype = next(iter(arrays.values())).dtype

    def operands(self, inverse: bool) -> list[Array]:
        """The product is proportional to the first."""
        raise NotImplementedError

    @classmethod
    def product(
        cls, xp: Namespace, layout: Any, operands: list[Array], a: Array, unit: float = 1.0
    ) -> Array:
        """Of the leaf's array, or of a stack of them, as a new array of the same dtype.

        A factor in another precision gets it in this `unit`.
        """
        if a.dtype == operands[0].dtype:
            return cls.plain_product(xp, layout, operands, a)
        own = scaled_as(xp, a, 1 / unit, operands[0].dtype)
        return scaled_as(xp, cls.plain_product(xp, layout, operands, own), unit, a.dtype)

    @staticmethod
    def plain_product(xp: Namespace, layout: Any, operands: list[Array], a: Array) -> Array:
        raise NotImplementedError

    def times(self, a: Array, inverse: bool = False) -> Array:
        return self.product(self.xp, self.layout, self.operands(inverse), a)


class Fit(NamedTuple):
    factor: Any
    energies: Energies
    before: Energies  # in the present factor of this kind, if there is one
    cost: float  # that may be expected on as many other steps
    ys: float = 1.0  # the sum of y.s, which is the least that a cost can be
    identity: float = math.inf  # the cost without any factor, if the fit has seen it


@dataclass(frozen=True, eq=False)
class Kind:
    name: str
    factor: type[Factor]
    applies: Callable[[Leaf, int], bool]  # with this many steps in a fit
    screen: Callable[[Namespace, Leaf, Sample], bool]
    fit: Callable[[Namespace, Leaf, Steps, Any], Fit]  # from the present factor, or None
    needs: str  # for the error if it is asked for, and applies to no leaf
    least_size: int  # of a leaf; on a smaller one, the pairs learn as much
    steps: int  # that a fit wants; a window adds up its own into so many
    misfit: float  # below which it really fits
    share: float  # of a diagonal's misfit, for which it is taken even if it does not really fit
    wait: float  # the share of the run so far that passes between two fits
    iterations: int  # as long as a fit takes, which is the least wait
    vectors: int  # that it takes at the peak of a fit
    entries: Callable[[Leaf], int] = lambda leaf: 0  # that it takes besides
    reads_graph: bool = False  # the caller's, which is reason enough to take it at first

    def suits(self, leaf: Leaf, steps: int) -> bool:
        """The caller's graph says how a leaf's entries are coupled, so no other mixes them."""
        is_overruled = leaf.graph and self.factor.mixes and not self.reads_graph
        return not is_overruled and self.applies(leaf, steps)

    @property
    def reads_pairs(self) -> bool:
        """If a window is too short for it."""
        return self.steps > WINDOW

    @property
    def accumulates(self) -> bool:
        """Each fit adds to what the earlier ones have learned, and so is always taken."""
        return self.reads_pairs or self.reads_graph
