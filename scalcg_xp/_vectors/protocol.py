"""All that the algorithm knows of the vector layer.

The layer holds the point x, its gradient, the direction d, and the pair (p, q) kept at the
last restart. After an evaluation at x + step d it also holds the trial gradient g, and
y is g minus the gradient at x. With `x_scale`, all of these belong to the scaled variables.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol, TypeAlias

Coefficients: TypeAlias = tuple[float, float, float, float, float]
"""A linear combination of g, y, d, p and q."""


class Reading(NamedTuple):
    """One evaluation: two maxima, then sums. Two letters name an inner product."""

    gmax: float  # max|g| as the objective returned it
    scaled_gmax: float
    f: float
    origin_slope: float  # the gradient at x, times d
    gg: float
    gy: float
    gd: float
    yy: float
    yd: float
    dd: float
    gp: float = 0.0
    gq: float = 0.0
    yp: float = 0.0
    yq: float = 0.0
    dp: float = 0.0
    dq: float = 0.0

    @classmethod
    def of(cls, maxima: Sequence[float], f: float, products: Sequence[float]) -> "Reading":
        gmax, scaled_gmax = maxima
        return cls(float(gmax), float(scaled_gmax), f, *products)

    @property
    def finite(self) -> bool:
        return math.isfinite(self.f) and math.isfinite(self.gmax)


MAXIMA = 2
"""How many of a reading's leading fields are maxima."""


class Move(NamedTuple):
    """Everything that changes between two iterations."""

    step: float  # x becomes x + step d
    slide: float  # its gradient becomes g + slide y
    direction: Coefficients  # the new d
    next_step: float  # where on the new line the next evaluation will be
    keep_pair: bool = False  # (p, q) become the old d and y
    anchor_step: float | None = None  # the anchor becomes the old x + anchor_step d


class VectorLayer(Protocol):
    def evaluate(self, step: float, paired: bool) -> Reading:
        """Evaluate at x + step d. The products with p and q are taken only if `paired`."""

    def advance(self, move: Move) -> None:
        """Move on from the latest evaluation."""

    def retreat(self) -> None:
        """Put x back at the anchor."""
