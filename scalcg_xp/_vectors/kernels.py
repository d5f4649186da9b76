"""What a set of kernels must offer: four passes over flat arrays of one library."""

import math
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from scalcg_xp._arrays import Array, Namespace
from scalcg_xp._vectors.box import Box
from scalcg_xp._vectors.pairs import Pairs
from scalcg_xp._vectors.protocol import InnerProducts, Request, StepUpdate, Table

# The most that one update multiplies an entry of the shadow by. The formula has a pole where a step
# moves one variable alone, and this keeps clear of it. kernels.cu has the same constants.
MOST_GROWTH = 100.0
# The diagonal is clipped to this and its inverse. Ten updates of the shadow then multiply it by at
# most 1e20, which stays within float32.
DIAGONAL_RANGE = 1e15
# The most that a renewal moves an entry back toward 1, as a share of it. Where all variables are
# alike, the updates are mostly noise, which would add up without this. That costs evaluations in
# long runs on a protein; forgetting faster costs them on raw features.
FORGETTING = 0.2


@dataclass
class Vectors:
    """The solver's own arrays, which user code never sees, and those of the latest evaluation.

    x, g and the anchor are in the caller's units, so they can be returned exactly.
    The others belong to the variables x / scale.
    """

    x: Array
    g: Array
    d: Array
    pairs: Pairs  # with a preconditioner, they hold M y_i in place of y_i
    anchor: Array | None = None
    scale: Array | None = None
    diagonal: Array | None = None  # it and its shadow have the dtype of the pairs
    shadow: Array | None = None
    mg: Array | None = None  # the preconditioner times g
    inverse_hessian: Array | None = None  # n by n; it takes the preconditioner's place
    box: Box | None = None  # in the caller's units
    trial_step: float = 0.0
    trial_g: Array = None
    trial_mg: Array = None
    trial_work: Any = None  # what *measure* leaves for *advance*
    step_ratio: Array | None = None  # a 0-d array, to come to the host with the inner products


class Kernels(Protocol):
    """The layer calls them with NumPy's floating-point warnings off."""

    xp: Namespace

    def allocate_point(self, like: Array) -> Array:
        """Memory for the next trial point, which nobody else refers to."""

    def trial(self, v: Vectors, step: float, point: Array) -> Array:
        """x + step d, clipped to the box."""

    def measure(self, v: Vectors, f: Array | float, request: Request) -> InnerProducts:
        """The inner products of an evaluation, brought to the host in one transfer with f."""

    def advance(self, v: Vectors, move: StepUpdate, point: Array) -> Array | None:
        """Update `v`, with any kept pair in the slot named. It may return the next trial point.

        The new x is, to the bit, what `trial` gave for the same step.
        """

    def renew(self, v: Vectors, pairs: int) -> Table:
        """Let the shadow forget a little and become D. Returns every y_i.D y_j, in one transfer."""

    def release(self) -> None:
        """Give up threads and spare memory. They are taken again if needed."""


def symmetric(lower: Table) -> Table:
    """From its lower triangle."""
    return np.where(np.tri(len(lower), dtype=bool), lower, lower.T)


def unit_for(size: float) -> float:
    """A power of two that brings `size` to about 1, and so changes no digit."""
    return math.ldexp(1.0, max(-1000, min(-math.frexp(size)[1], 1000)))


def in_range(coefficients: Table, narrow: bool) -> tuple[Table, float]:
    """The coefficients at about unit size, if narrow pairs need that, and the factor taken out."""
    if not narrow:
        return coefficients, 1.0
    unit = unit_for(float(np.abs(coefficients).max(initial=0.0)))
    return unit * coefficients, 1 / unit
