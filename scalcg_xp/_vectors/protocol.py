"""All that the algorithm knows of the vector layer.

The layer holds the point x, its gradient, the direction d, and kept pairs (s_i, y_i) in numbered
slots. After an evaluation at x + step d it also holds the trial gradient g, and y is g minus the
gradient at x. With `x_scale`, all of these belong to the scaled variables.

M is the metric: the identity, the learned diagonal D, or the caller's preconditioner. It stands
inside every product of two gradients, and the inverse of D inside that of d with itself.

With bounds (see box.py), g is zero where a variable is held, y also where it did not move, and d
stands for the chord, except in `origin_slope`. A preconditioner gives My only as a difference, so
with one, y is the change in that g.
"""

import math
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

Table: TypeAlias = NDArray[np.float64]

MOST_PAIRS = 100
"""Their addresses and coefficients must fit in the 4 kB of a CUDA kernel's arguments."""

NO_PAIRS: Table = np.zeros((4, 0))


class Probe(NamedTuple):
    """An evaluation to make."""

    step: float  # it is at x + step d
    pairs: int = 0  # the slots in use
    with_d: bool = False  # also take d's products with the pair in slot 0
    gmax: float = 1.0  # the expected size of g, to keep it in range beside float32 pairs
    with_x: bool = False  # also take the sensitivity


class Reading(NamedTuple):
    """One evaluation: maxima, then sums. Two letters name an inner product."""

    gmax: float  # max|g| in the caller's units; with bounds, of the projected gradient
    scaled_gmax: float
    reach: float  # the largest share of its way to a bound that step d takes any variable
    f: float
    origin_slope: float  # the gradient at x, times d
    gg: float
    gy: float
    gd: float
    yy: float
    yd: float
    dd: float
    squares: float  # gg without the metric
    shadow_yy: float  # yy and dd with the diagonal's shadow for a metric
    shadow_dd: float
    dp: float  # d with the s and y of slot 0
    dq: float
    chord_slope: float  # the gradient at x, times the chord
    path_slope: float  # that of f along the path, at the trial
    sensitivity: float  # the sum of |g_i x_i| at x, over the free variables
    pairs: Table  # four rows: s_i.g, s_i.y, y_i.Mg and y_i.My

    @classmethod
    def of(cls, numbers: Table) -> "Reading":
        """From the fields in order, with the table's rows at the end."""
        return cls._make([*numbers[:SCALARS].tolist(), numbers[SCALARS:].reshape(4, -1)])

    def numbers(self) -> Table:
        scalars: list[Any] = list(self[:SCALARS])
        return np.append(scalars, self.pairs)

    @property
    def finite(self) -> bool:
        return math.isfinite(self.f) and math.isfinite(self.gmax)


MAXIMA = 3
"""How many of a reading's leading fields are maxima."""

SCALARS = len(Reading._fields) - 1


class Keep(NamedTuple):
    """Keep the old d and y as a pair, each times a factor that brings it to about unit length."""

    d_factor: float
    y_factor: float
    slot: int  # the one to overwrite if there is no room for another
    updates_shadow: bool = False  # the length must then be exactly 1, in the shadow's metric


KEEP_NONE = Keep(0.0, 0.0, slot=-1)


class Move(NamedTuple):
    """Everything that changes between two iterations."""

    step: float  # x becomes x + step d
    slide: float  # its gradient becomes g + slide y
    direction: tuple[float, float, float]  # the new d is this much of Mg, My and d,
    of_pairs: Table  # and, in two rows, this much of each s_i and M y_i
    next_step: float  # where on the new line the next evaluation will be
    keep: Keep | None = None
    anchor_step: float | None = None  # the anchor becomes the old x + anchor_step d


class VectorLayer(Protocol):
    def evaluate(self, probe: Probe) -> Reading:
        """The reading has fewer pairs than asked for if the last slots had to be given up."""

    def advance(self, move: Move) -> int | None:
        """Move on from the latest evaluation. Returns the slot of the pair, if one was kept."""

    def retreat(self) -> None:
        """Put x back at the anchor."""

    def renew_diagonal(self, pairs: int) -> Table:
        """Let the shadow become D, and return every y_i.D y_j."""

    def forget_diagonal(self) -> None: ...
