"""All that the algorithm knows of the vector layer.

The layer holds the point x, its gradient, the direction d, and kept pairs (s_i, y_i) in numbered
slots. After an evaluation at x + step d it also holds the trial gradient g, and y is g minus the
gradient at x. With `x_scale`, all of these belong to the scaled variables.

M is the metric (see metric.py). It stands inside every product of two gradients. Where the kernels
apply it themselves, its inverse stands inside that of d with itself.

With bounds (see box.py), g is zero where a variable is held, y also where it did not move, and d
stands for the chord, except in `origin_slope`. Where Mg is given, My is only a difference, so
y is then the change in that g.
"""

import math
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Table: TypeAlias = NDArray[np.float64]

# The pairs' addresses and coefficients must fit in the 4 kB of a CUDA kernel's arguments.
MOST_PAIRS = 100


NO_PAIRS: Table = np.zeros((4, 0))


class Request(NamedTuple):
    """An evaluation to make."""

    step: float  # it is at x + step d
    pairs: int = 0  # the slots in use
    with_d: bool = False  # there is one pair, the paper's: also take d's products with it
    gmax: float = 1.0  # the expected size of g, to scale it into the range of float32 pairs
    with_x: bool = False  # also take the sensitivity
    # If this step would move a variable further than this, d is first shortened.
    max_step: float | None = None


class InnerProducts(NamedTuple):
    """What one evaluation brings to the host: maxima, f and sums. Two letters name an inner
    product.
    """

    gmax: float  # max|g| in the caller's units; with bounds, of the projected gradient
    free_gmax: float  # max|g| in the scaled variables, without those that are held
    # The largest move of a variable over its distance to the bound ahead. Above 1, any value.
    bound_ratio: float
    f: float
    origin_slope: float  # the gradient at x, times d
    gg: float
    gy: float
    gd: float
    yy: float
    yd: float
    dd: float
    squares: float  # gg without the metric
    shadow_yy: float  # yy and dd with the diagonal's shadow for a metric; 0 without one
    shadow_dd: float
    dp: float  # d with the s and y of slot 0
    dq: float
    chord_slope: float  # the gradient at x, times the chord
    path_slope: float  # the slope of f along the clipped path, at the trial
    sensitivity: float  # the sum of |g_i x_i| at x, over the free variables
    pairs: Table  # four rows: s_i.g, s_i.y, y_i.Mg and y_i.My
    # With a request's `max_step`: the largest move over it, before d was shortened.
    step_ratio: float = 0.0

    @classmethod
    def of(cls, numbers: Table, step_ratio: float = 0.0) -> "InnerProducts":
        """From the fields in order, with the table's rows at the end."""
        return cls._make(
            [*numbers[:SCALARS].tolist(), numbers[SCALARS:].reshape(4, -1), step_ratio]
        )

    def numbers(self) -> Table:
        scalars: list[Any] = list(self[:SCALARS])
        return np.append(scalars, self.pairs)

    @property
    def finite(self) -> bool:
        return math.isfinite(self.f) and math.isfinite(self.gmax)


# How many of the leading fields of `InnerProducts` are maxima.
MAXIMA = 3

SCALARS = InnerProducts._fields.index("pairs")


def merged(rows: Table, maxima: int = MAXIMA) -> Table:
    """The numbers of whole vectors, from a row for each part. The first few are maxima."""
    if len(rows) == 1:
        only: Table = rows[0]
        return only
    return np.append(rows[:, :maxima].max(axis=0), rows[:, maxima:].sum(axis=0))


class NewPair(NamedTuple):
    """Keep the old d and y as a pair, each times a factor that brings it to about unit length.

    Where a diagonal has a shadow, the pair updates it, and must have length 1 in its metric.
    """

    d_factor: float
    y_factor: float
    slot: int  # the one to overwrite if there is no room for another


NO_NEW_PAIR = NewPair(0.0, 0.0, slot=-1)


class RankTwoUpdate(NamedTuple):
    """M becomes `factor` M plus, for each term, sign w w^T with w = of_y My + of_d d."""

    factor: float
    terms: list[tuple[float, float, float]]  # sign, of_y and of_d


class Secant(NamedTuple):
    """The sizes of the latest trial's s and y, by which a metric can bring them into range."""

    ys: float
    gmax: float  # about that of y


class StepUpdate(NamedTuple):
    """Everything that changes between two iterations."""

    step: float  # x becomes x + step d
    slide: float  # its gradient becomes g + slide y
    direction: tuple[float, float, float]  # the new d is this much of Mg, My and d,
    of_pairs: Table  # and, in two rows, this much of each s_i and M y_i
    next_step: float  # where on the new line the next evaluation will be
    keep: NewPair | None = None
    anchor_step: float | None = None  # the anchor becomes the old x + anchor_step d
    of_metric: RankTwoUpdate | None = None  # the direction must then be -Mg, with the new M
    secant: Secant | None = None  # if the trial showed positive curvature
