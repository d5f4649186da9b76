"""What a set of kernels must offer: three passes over flat arrays of one library."""

from dataclasses import dataclass
from typing import Protocol

from scalcg_xp._arrays import Array, Namespace
from scalcg_xp._vectors.protocol import Move, Reading


@dataclass
class Vectors:
    """The solver's own arrays. User code never sees them while a run lasts.

    x, g and the anchor are in the caller's units, so they can be returned exactly.
    d, p and q belong to the variables x / scale.
    """

    x: Array
    g: Array
    d: Array
    p: Array | None = None
    q: Array | None = None
    anchor: Array | None = None
    scale: Array | None = None


class Kernels(Protocol):
    xp: Namespace

    def trial(self, v: Vectors, step: float) -> Array:
        """x + step d, in an array that nobody else holds."""

    def measure(self, v: Vectors, f: Array | float, gradient: Array, paired: bool) -> Reading:
        """The reading for an evaluation, brought to the host in one transfer with f."""

    def advance(self, v: Vectors, gradient: Array, move: Move) -> Array:
        """Update `v` and return the next trial point.

        The new x is, to the bit, what `trial` gave for the same step.
        """

    def release(self) -> None:
        """Give up threads and spare memory. They are taken again if needed."""
