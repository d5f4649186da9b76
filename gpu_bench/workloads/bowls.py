"""Small convex problems with a known minimum, in random units, for judging verdicts."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from scalcg_xp import Bounds

# Each gives its values and slopes. It is least at 0, where it is 0.
SHAPES: dict[str, Callable[[Any], tuple[Any, Any]]] = {
    "square": lambda u: (u * u, 2 * u),
    "quartic": lambda u: (u * u + u**4, 2 * u + 4 * u**3),
    "cosh": lambda u: (np.cosh(u) - 1, np.sinh(u)),
    "smooth l1": lambda u: (np.sqrt(1 + u * u) - 1, u / np.sqrt(1 + u * u)),
    "exponential": lambda u: (np.exp(u) - 1 - u, np.exp(u) - 1),
}
BOXES = "none", "idle", "binding"


class Bowl(NamedTuple):
    """f = factor (offset + sum w_i shape((A (x / unit - centre))_i) + tilt . (x / unit - centre)).

    A binding bound passes through the centre, and the tilt presses that variable against it. So
    the minimum is at the centre, with or without coupling.
    """

    shape: str
    dtype: str
    factor: float
    unit: float
    offset: float
    weights: Any
    mixing: Any
    centre: Any
    tilt: Any
    x0: Any
    bounds: Bounds | None

    @classmethod
    def draw(cls, seed: int, box: str) -> "Bowl":
        random = np.random.default_rng(seed)
        n, shape = int(random.integers(1, 4)), str(random.choice(list(SHAPES)))
        dtype, offset = (
            str(random.choice(["float64", "float32"])),
            float(random.choice([0, 1, 1000])),
        )
        unit, factor = 10 ** random.uniform(-8, 8), 10 ** random.uniform(-10, 10)
        weights, centre = random.uniform(0.3, 3, n), random.uniform(0.5, 2, n)
        mixing = np.eye(n) + random.integers(2) * random.uniform(-0.45, 0.45, (n, n))
        start, tilt = random.integers(2) * random.uniform(0, 4, n), np.zeros(n)
        lower, upper = np.zeros(n), np.full(n, random.choice([5, np.inf]))
        if box == "binding":
            pressed = np.arange(n) <= random.integers(n)
            from_above = start > centre
            lower[pressed & from_above] = centre[pressed & from_above]
            upper[pressed & ~from_above] = centre[pressed & ~from_above]
            tilt = pressed * np.where(from_above, 1, -1) * random.uniform(0.1, 2, n)
        bounds = None if box == "none" else Bounds(lower * unit, upper * unit)
        x0 = (start * unit).astype(dtype)
        return cls(shape, dtype, factor, unit, offset, weights, mixing, centre, tilt, x0, bounds)

    def _unscaled(self, x: Any) -> tuple[Any, Any]:
        weights, mixing, centre, tilt = (
            a.astype(x.dtype) for a in (self.weights, self.mixing, self.centre, self.tilt)
        )
        u = x / self.unit - centre
        terms, slopes = SHAPES[self.shape](mixing @ u)
        return weights @ terms + tilt @ u, (weights * slopes) @ mixing + tilt

    @np.errstate(all="ignore")
    def __call__(self, x: Any) -> tuple[Any, Any]:
        """It computes in its own precision, also for a solver that passes float64."""
        f, g = self._unscaled(x.astype(self.dtype))
        return self.factor * (self.offset + f), self.factor / self.unit * g

    @np.errstate(all="ignore")
    def verdict(self, x: Any, success: bool) -> str:
        """A success is false if the gap in f is over 1e-3 of the first gap and over 100 roundings.

        A failure is false if the gap is within 4 roundings.
        """
        gap, first = (self._unscaled(point.astype(float))[0] for point in (x, self.x0))
        # Without an offset, the rounding of x and that within the shape still count.
        rounding = np.finfo(self.dtype).eps * (self.offset + 1)
        if success:
            return "right" if gap <= max(1e-3 * first, 100 * rounding) else "false success"
        return "false failure" if gap <= 4 * rounding else "other failure"
