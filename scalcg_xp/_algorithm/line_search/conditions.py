"""The objective along one direction, and the conditions that a step must meet on it."""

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
# The share of the fall that two slopes predict which f must show. A convex f shows at least this
# unless its curvature is bunched in the first quarter of the step.
_LEAST_FALL = 0.25


class Precision(NamedTuple):
    name: str
    eps: float
    largest: float

    def least_noise(self, f: float) -> float:
        return _NOISE_IN_EPS * self.eps * abs(f)

    def most_noise(self, f: float) -> float:
        """The largest change in f that may be rounding error.

        It is at least Hager and Zhang's 1e-6 |f|, which also covers an f computed in float32.
        """
        return max(1e-6, 1e3 * self.eps) * abs(f)


class Point:
    """f and its slope, at a step along the line."""

    __slots__ = ("chord", "f", "finite", "slope", "solved", "step", "x_rounding")

    def __init__(
        self,
        step: float,
        f: float,
        slope: float,
        solved: bool = False,
        chord: tuple[float, float] | None = None,
        x_rounding: float = 0.0,
    ) -> None:
        self.step, self.f, self.slope = step, f, slope
        self.finite = f - f == slope - slope  # both are 0, unless they are NaN
        self.solved = solved  # the gradient here meets the caller's tolerance
        self.chord = chord  # if a bound stopped the step: the chord's slopes at its ends, roughly
        self.x_rounding = x_rounding  # the change in f that rounding x can cause, if measured


def parabola_excess(a: Point, b: Point) -> float:
    """The change in f, less what the two slopes give on a parabola."""
    return b.f - a.f - (b.step - a.step) * (a.slope + b.slope) / 2


def parabola_misfit(a: Point, b: Point) -> float:
    return abs(parabola_excess(a, b))


class Line:
    """One search. What only a difficult search needs is computed on demand."""

    __slots__ = (
        "_has_steep_origin",
        "_it",
        "_rate_of_rise",
        "_steepest",
        "least_noise",
        "longest",
        "method",
        "noise",
        "origin",
        "precision",
        "seen_noise",
    )

    def __init__(
        self, it: Iterate, slope: float, longest: float, method: Method, precision: Precision
    ) -> None:
        self._it, self.method, self.precision = it, method, precision
        self.origin, self._rate_of_rise = Point(0.0, it.f, slope), 0.0
        self._steepest = slope  # the lowest slope so far
        self._has_steep_origin = False
        self.longest = longest  # the longest step that `max_step` allows
        # The rounding error of a well-computed f, one seen in recent trials, and the larger.
        self.least_noise = least = precision.least_noise(it.f)
        self.seen_noise = seen = _NOISE_MEMORY * it.noise
        self.noise = seen if seen > least else least

    @property
    def most_noise(self) -> float:
        """A larger change in f is always real."""
        return self.precision.most_noise(max(abs(self.origin.f), abs(self._it.f0)))

    @property
    def exploring(self) -> bool:
        """Whether no earlier step has shown the scale, so that the first trial is a short one."""
        return not (self._it.step_length or FIRST_STEPS[self.method.first_step].length_at_x0)

    def gain_to(self, point: Point) -> float:
        """By how much f falls up to this point. The slopes tell it where f is lost in rounding."""
        at_origin, at_point = point.chord or (self.origin.slope, point.slope)
        by_slopes = -point.step * (at_origin + at_point) / 2
        return max(by_slopes, self.origin.f - point.f - self.noise, 0.0)

    def is_unbounded(self, point: Point) -> bool:
        """Whether f has fallen so far that it is taken to have no minimum."""
        it = self._it
        if not (point.f < 0 and point.finite):
            return False
        fall = _UNBOUNDED_FALL * max(1.0, abs(it.f0), it.free_gmax0)
        return point.f < max(it.f0 - fall, -self.precision.largest / 1e3)

    def learn_noise(self, point: Point) -> None:
        """Take f for rounding error if it changes far more than the slopes explain, or not at all.

        An f that is a small difference of large terms is much noisier than its size suggests.
        """
        origin = self.origin
        change, steepest = abs(point.f - origin.f), self._steepest
        if point.slope < steepest and self.method.line_search != "wolfe":
            self._steepest = point.slope
        if self.seen_noise < change <= -10 * point.step * origin.slope:
            return  # the usual case
        explained = point.step * max(-steepest, *map(abs, point.chord or (point.slope,)))
        if not change and explained <= self.most_noise:  # f is too coarse to show this step
            self.seen_noise = max(self.seen_noise, explained)
        elif max(10 * explained, self._it.slide_error) < change <= self.most_noise:
            if self._is_no_real_rise(point):
                self.seen_noise = max(self.seen_noise, 2 * change)
        elif change < self.seen_noise and 100 * parabola_misfit(origin, point) < change:
            self.seen_noise = change  # f follows its slopes, so the earlier change was real
        self.noise = max(self.least_noise, self.seen_noise)

    def _is_no_real_rise(self, point: Point) -> bool:
        """One large rise may end a jump, and one that grows with the step is a missing slope."""
        rise = point.f - self.origin.f
        if rise <= 4 * self.noise or self.method.line_search == "wolfe":
            return True
        earlier, self._rate_of_rise = self._rate_of_rise, rise / point.step
        return earlier > 0 and not 0.8 < self._rate_of_rise / earlier < 1.25

    def learn_shape(self, point: Point, far: Point) -> None:
        """If f falls at `point` and is convex from there to `far`, that is no plateau.

        A fall that is far short of the origin's slope then means only that this slope is brief.
        """
        change, width = far.f - point.f, far.step - point.step
        if point.slope < 0 and point.slope * width < change < far.slope * width:
            self._has_steep_origin = True

    def bears_out(self, start: Point, point: Point) -> bool:
        """Whether f fell from `start` roughly as the slopes say. The paper's search does not ask.

        Otherwise the step has passed over something, and its small slope may be that of a plateau.
        """
        if self.method.line_search == "wolfe":
            return True
        slopes = (start.slope, point.slope)
        if point.chord:  # it gives slopes from the origin only
            slopes = (0.0, 0.0) if start.step else point.chord
        fall = _LEAST_FALL * min(0.0, (point.step - start.step) * sum(slopes) / 2)
        # If it is still steep here, f may just be coarse.
        if slopes[1] < slopes[0] / 2 or (self._has_steep_origin and not start.step):
            fall = 0.0
        return point.f <= start.f + fall + self.noise + self._it.slide_error

    def decreases(self, point: Point) -> bool:
        """(11), or its form in slopes, which is the same on a parabola (Hager and Zhang)."""
        origin, c1 = self.origin, self.method.c1
        if not point.finite or point.f > self._it.f0:
            return False
        at_origin, at_point = point.chord or (origin.slope, point.slope)
        if at_origin >= 0:
            return point.f < origin.f - self.noise
        if not self.bears_out(origin, point):
            return False
        if point.f <= origin.f + c1 * point.step * at_origin:
            return True
        return self.method.line_search != "wolfe" and (
            point.solved or at_point <= (2 * c1 - 1) * at_origin
        )

    def accepts(self, point: Point, first: bool) -> bool:
        """The strong Wolfe conditions, since with the weak (12) steps can stay too long for ever.

        A path that a bound has bent may have its minimum at a kink, where only the weak one can
        hold. A step that `max_step` has cut short needs only to decrease f.
        """
        method = self.method
        c2 = method.first_c2 if first and method.first_c2 < method.c2 else method.c2
        return (
            (-point.slope if point.chord else abs(point.slope)) <= -c2 * self.origin.slope
            or (point.step >= self.longest and point.slope < 0)
            or (point.solved and method.line_search != "wolfe")
        ) and self.decreases(point)
