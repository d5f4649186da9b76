"""The objective along one direction, and the conditions that a step must meet on it."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from scalcg_xp._algorithm.line_search.first_step import FIRST_STEPS
from scalcg_xp._algorithm.methods import Method
from scalcg_xp._algorithm.state import Iterate

# The rounding error of a well-computed f, in units of eps |f|. It allows for a pairwise sum and a
# few more operations.
_NOISE_IN_EPS = 8
# The share of an observed rounding error that carries over to the next line, so that one
# observation fades within a few dozen iterations.
_NOISE_MEMORY = 0.9
# A fall of f by this many times its first size counts as unbounded. It is beyond any real change of
# units, and within the range of float32.
_UNBOUNDED_FALL = 1e30


class Precision(NamedTuple):
    name: str
    eps: float
    largest: float

    def most_noise(self, f: float) -> float:
        """The largest change in f that may be rounding error.

        It is at least Hager and Zhang's 1e-6 |f|, which also covers an f computed in float32.
        """
        return max(1e-6, 1e3 * self.eps) * abs(f)


class Point(NamedTuple):
    step: float
    f: float
    slope: float
    solved: bool = False  # the gradient here meets the caller's tolerance
    # If a bound stopped the step: the slopes at both ends of the chord, roughly.
    chord: tuple[float, float] | None = None
    x_rounding: float = 0.0  # the change in f that rounding x can cause, if it was measured

    @property
    def finite(self) -> bool:
        return math.isfinite(self.f) and math.isfinite(self.slope)


def parabola_excess(a: Point, b: Point) -> float:
    """The change in f, less what the two slopes give on a parabola."""
    return b.f - a.f - (b.step - a.step) * (a.slope + b.slope) / 2


def parabola_misfit(a: Point, b: Point) -> float:
    return abs(parabola_excess(a, b))


@dataclass
class Line:
    origin: Point
    c1: float
    c2: float
    first_c2: float
    approximate: bool  # may judge by slopes where f is lost in rounding
    eps: float
    least_noise: float  # the rounding error of a well-computed f
    seen_noise: float  # a larger one that recent trials have shown
    most_noise: float  # a larger change in f is always real
    origin_error: float  # how far off f at a slid origin may be
    ceiling: float  # f at x0, which no step may exceed
    exploring: bool  # no earlier step has shown the scale, so the first trial is a short one
    longest: float  # the longest step that `max_step` allows
    floor: float  # an f below this is taken as proof that there is no minimum

    @classmethod
    def at(
        cls, it: Iterate, slope: float, longest: float, method: Method, precision: Precision
    ) -> "Line":
        fall = _UNBOUNDED_FALL * max(1.0, abs(it.f0), it.gmax0)
        return cls(
            origin=Point(0.0, it.f, slope),
            c1=method.c1,
            c2=method.c2,
            first_c2=min(method.c2, method.first_c2),
            approximate=method.line_search != "wolfe",
            eps=precision.eps,
            least_noise=_NOISE_IN_EPS * precision.eps * abs(it.f),
            seen_noise=_NOISE_MEMORY * it.noise,
            most_noise=precision.most_noise(max(abs(it.f), abs(it.f0))),
            origin_error=it.slide_error,
            ceiling=it.f0,
            longest=longest,
            exploring=not (it.step_length or FIRST_STEPS[method.first_step].length_at_x0),
            floor=max(it.f0 - fall, -precision.largest / 1e3),
        )

    @property
    def noise(self) -> float:
        return max(self.least_noise, self.seen_noise)

    def learn_noise(self, point: Point) -> None:
        """Take a change in f for rounding error if the slopes are far too small to explain it.

        An f that is a small difference of large terms is much noisier than its size suggests.
        """
        change = abs(point.f - self.origin.f)
        explained = point.step * max(-self.origin.slope, *map(abs, point.chord or (point.slope,)))
        if max(10 * explained, self.origin_error) < change <= self.most_noise:
            self.seen_noise = max(self.seen_noise, 2 * change)
        elif change < self.seen_noise and 100 * parabola_misfit(self.origin, point) < change:
            self.seen_noise = change  # f follows its slopes, so the earlier change was real

    def decreases(self, point: Point) -> bool:
        """(11), or its form in slopes, which is the same on a parabola (Hager and Zhang)."""
        origin = self.origin
        if not point.finite or point.f > self.ceiling:
            return False
        at_origin, at_point = point.chord or (origin.slope, point.slope)
        if at_origin >= 0:
            return point.f < origin.f - self.noise
        if point.f <= origin.f + self.c1 * point.step * at_origin:
            return True
        return (
            self.approximate
            and point.f <= origin.f + self.noise + self.origin_error
            and (point.solved or at_point <= (2 * self.c1 - 1) * at_origin)
        )

    def accepts(self, point: Point, c2: float) -> bool:
        """The strong Wolfe conditions. With the weak (12) alone, the step length can stay too long
        for ever.

        A path that a bound has bent may have its minimum at a kink, where only the weak one can
        hold.
        """
        flat = (-point.slope if point.chord else abs(point.slope)) <= -c2 * self.origin.slope
        cut_short = point.step >= self.longest and point.slope < 0
        return self.decreases(point) and (flat or cut_short or (point.solved and self.approximate))
