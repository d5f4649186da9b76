"""Values of f beside one point, a variable at a time, within the bounds and the budget."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Vector: TypeAlias = NDArray[np.floating[Any]]


class Parabola(NamedTuple):
    step: float  # as asked for
    span: float  # as a bound allowed; 0 for a fixed variable
    slope: float
    curvature: float

    @property
    def bend(self) -> float:
        return abs(self.curvature) * self.span * self.span

    @property
    def change(self) -> float:
        return abs(self.slope) * self.span + self.bend

    @property
    def is_flat(self) -> bool:
        return self.span > 0 and self.change == 0


class Stencil:
    def __init__(
        self,
        function: Callable[[Vector], float],
        x: Vector,
        f: float,
        lower: Vector,
        upper: Vector,
        calls: float,
    ) -> None:
        self._function, self._lower, self._upper = function, lower, upper
        self.x, self.f, self.calls_left = x, f, calls
        self._values = [f]

    @contextmanager
    def reserving(self, calls: int) -> Iterator[None]:
        """Within the block, this many calls are not counted as left."""
        self.calls_left -= calls
        yield
        self.calls_left += calls

    def holds(self, i: int, slope: float) -> bool:
        return not self._room(i)[slope < 0]

    def chord(self, i: int, step: float, later_calls: int) -> tuple[float, float]:
        """The signed step taken, and the slope over it."""
        below, above = self._room(i)
        if not (below or above):
            return 0.0, 0.0
        step = step if above >= min(step, below) else -step
        taken, slope = self._chord(i, step)
        if not math.isfinite(slope) and below and above and self.calls_left > later_calls:
            return self._chord(i, -step)
        return taken, slope

    def widest(self, i: int) -> float:
        """A longer step than this would be cut down to it by the bounds."""
        below, above = self._room(i)
        return max(min(below, above), max(below, above) / 2)

    def parabola(self, i: int, step: float, later_calls: int = 0) -> Parabola:
        """Through x and a point on each side, or two on one side near a bound or an edge."""
        below, above = self._room(i)
        if not (below or above):
            return Parabola(step, 0.0, 0.0, 0.0)
        offsets = step, -step
        if min(below, above) < step:
            reach = min(2 * step, max(below, above)) * (1 if above >= below else -1)
            offsets = reach / 2, reach
        (a, slope_a), (b, slope_b) = (self._chord(i, offset) for offset in offsets)
        if not math.isfinite(slope_a):
            a, slope_a, b, slope_b = b, slope_b, a, slope_a
        if math.isfinite(slope_a) and not math.isfinite(slope_b) and self.calls_left > later_calls:
            b, slope_b = self._chord(i, a / 2)
        if a == b or not math.isfinite(slope_b):
            return Parabola(step, abs(a), slope_a, 0.0 if math.isfinite(slope_a) else math.nan)
        half_curvature = (slope_a - slope_b) / (a - b)
        return Parabola(step, abs(a), slope_a - half_curvature * a, 2 * half_curvature)

    def is_single_precision(self) -> bool:
        """Whether f was evidently computed in float32, whatever type it came back in."""
        values = np.array(self._values)
        with np.errstate(all="ignore"):
            return bool(np.all(values.astype(np.float32) == values) and np.any(values != self.f))

    def _room(self, i: int) -> tuple[float, float]:
        x = float(self.x[i])
        return x - float(self._lower[i]), float(self._upper[i]) - x

    def _chord(self, i: int, offset: float) -> tuple[float, float]:
        point, x = self.x.copy(), float(self.x[i])
        with np.errstate(all="ignore"):
            point[i] = min(max(x + offset, float(self._lower[i])), float(self._upper[i]))
        taken = float(point[i]) - x
        if not taken:
            return 0.0, math.nan
        self.calls_left -= 1
        self._values.append(self._function(point))
        return taken, (self._values[-1] - self.f) / taken
