"""What a set of kernels must offer: a few passes over flat arrays of one library."""

from dataclasses import dataclass
from typing import Any, Protocol

from scalcg_xp._basics.arrays import Array, Namespace
from scalcg_xp._vectors.box import Box
from scalcg_xp._vectors.pairs import Pairs
from scalcg_xp._vectors.protocol import InnerProducts, Request, StepUpdate, Table


@dataclass
class Vectors:
    """The solver's own arrays, which user code never sees, and those of the latest evaluation.

    x, g, the anchor and the base are in the caller's units, so they can be returned exactly.
    The others belong to the variables x / scale.
    """

    x: Array
    g: Array
    d: Array
    pairs: Pairs  # where Mg is given, they hold M y_i in place of y_i
    anchor: Array | None = None
    base: Array | None = None  # the last point that was reached without a learned metric
    scale: Array | None = None
    diagonal: Array | None = None  # it and its shadow have the dtype of the pairs
    shadow: Array | None = None
    mg: Array | None = None  # if the metric gives it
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

    def limit_step(self, v: Vectors, step: float, max_step: float) -> None:
        """Shorten d so that this step moves no variable by more, and leave the ratio in `v`."""

    def usable_gradient(self, v: Vectors, g: Array, step: float) -> Array:
        """A new array: the gradient `g` at this step, scaled, and zero where it holds a variable.

        A trial outside the domain is no fault of the metric, so NaN and inf become zero too.
        """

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
