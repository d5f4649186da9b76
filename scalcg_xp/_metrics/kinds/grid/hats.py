"""Hat functions along an axis: summing an array into them, and interpolating between them."""

import bisect
import math
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from scalcg_xp._basics.arrays import Array, Namespace, uploaded
from scalcg_xp._metrics.kinds.axes import along, counted, part
from scalcg_xp._metrics.kinds.evidence import SMALL

_MOST_CELLS = 16


class Hats(NamedTuple):
    """They lie an octave apart over frequencies, or evenly over space.

    On a long axis they go interval by interval, since their matrix would be many vectors.
    """

    axis: int
    length: int
    first_frequency: int | None = None  # None over space

    def _position(self, k: Any, log2: Any = math.log2) -> Any:
        """Hat number j peaks where this is j."""
        if (first := self.first_frequency) is None:
            return k * (min(_MOST_CELLS, self.length // 8) / (self.length - 1))
        return log2((0.5 + (k + first) * (k + first)) / (0.5 + first)) / 2

    @property
    def knots(self) -> int:
        return math.ceil(float(self._position(self.length - 1)) - 1e-9) + 1

    def sums(self, xp: Namespace, a: Array) -> Array:
        if self.length <= SMALL:
            return along(xp, uploaded(xp, _matrix(self), a), a, self.axis)
        pieces = [
            along(xp, weights, part(a, self.axis, start, stop), self.axis)
            for start, stop, weights in self._intervals(xp, a)
        ]
        # Each interval has a falling and a rising hat.
        owners = np.eye(self.knots)[:, (np.arange(2 * len(pieces)) + 1) // 2]
        return along(xp, uploaded(xp, owners, a), xp.concat(pieces, axis=self.axis), self.axis)

    def interpolated(self, xp: Namespace, knots: Array) -> Array:
        if self.length <= SMALL:
            return along(xp, uploaded(xp, _matrix(self), knots).T, knots, self.axis)
        pieces = [
            along(xp, weights.T, part(knots, self.axis, j, j + 2), self.axis)
            for j, (_, _, weights) in enumerate(self._intervals(xp, knots))
        ]
        return xp.concat(pieces, axis=self.axis)

    def _intervals(self, xp: Namespace, like: Array) -> Iterator[tuple[int, int, Array]]:
        points = range(self.length)
        starts = [bisect.bisect_left(points, j, key=self._position) for j in range(self.knots - 1)]
        for j, (start, stop) in enumerate(zip(starts, [*starts[1:], self.length], strict=True)):
            rising = self._position(counted(xp, like, stop, start), xp.log2) - j
            yield start, stop, xp.stack([abs(1 - rising), abs(rising)])


@lru_cache(64)
def _matrix(hats: Hats) -> Any:
    positions = hats._position(np.arange(hats.length), np.log2)
    return np.maximum(0, 1 - abs(positions - np.arange(hats.knots)[:, None]))


def summed(xp: Namespace, a: Array, each: list[Hats]) -> Array:
    for hats in each:
        a = hats.sums(xp, a)
    return a


def interpolated(xp: Namespace, knots: Array, each: list[Hats]) -> Array:
    for hats in reversed(each):
        knots = hats.interpolated(xp, knots)
    return knots
