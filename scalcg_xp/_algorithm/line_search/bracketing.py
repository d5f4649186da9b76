"""A search for a step that meets the Wolfe conditions, by safeguarded cubic interpolation.

The paper does not give its search. This one follows Shanno and Phua's CONMIN in asking for
the strong conditions, and for more of the first trial than of the later ones.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

from scalcg_xp._algorithm.line_search.conditions import Line, Point, parabola_misfit
from scalcg_xp._basics.status import Status

# The most trials of one search. Halving a bracket this often exhausts the 53 bits of a float64.
MOST_TRIALS = 60
# The most trials whose slope is out of order while f is lost in rounding. One may be chance; after
# three, the slopes are taken to be rounding error too.
_MOST_ERRATIC = 3
# The share of the bracket that a trial keeps clear at each end, so that it always shrinks. It is
# small because the first trial can be far too long, and `slow` guards against creeping.
_MARGIN = 1e-3
# The farthest extrapolation of an exact parabola, as a multiple of the step. Its curvature comes
# from two slopes that then share four digits, which leaves three in float32.
_PARABOLA_REACH = 1e4


class Outcome(NamedTuple):
    point: Point  # the accepted step; after a failure, the lowest point seen
    failure: Status | None = None


def search(line: Line, evaluate: Callable[[float], Point], first: Point, patience: int) -> Outcome:
    """Carry on from the `first` trial. An accepted step is always the last one evaluated.

    The search gives up early if `patience` trials have all failed to lower f.
    """
    bracket, point, lowest = _Bracket(line), first, line.origin
    for trials in itertools.count(1):
        if line.is_unbounded(point):
            return Outcome(point, Status.UNBOUNDED)
        if bracket.far:
            line.learn_shape(point, bracket.far)
        if line.accepts(point, trials == 1) and line.bears_out(bracket.near, point):
            return Outcome(point)
        if point.finite and point.f < lowest.f:
            lowest = point
        bracket.narrow(point)
        if bracket.contradicts_gradient():
            return Outcome(lowest, Status.BAD_GRADIENT)
        step = bracket.next_step()
        if step is None or trials >= (MOST_TRIALS if bracket.has_descended else patience):
            break
        line.learn_noise(point := evaluate(step))
    return Outcome(lowest, Status.STALLED if point.finite else Status.NOT_FINITE)


class _Bracket:
    """An interval of steps. f falls at `near`; once there is a `far`, a minimum lies between."""

    def __init__(self, line: Line) -> None:
        self._line = line
        self._before = self.near = line.origin
        self.far: Point | None = None
        self._widths = [math.inf, math.inf]
        self._reach = 10.0
        self._retreat = 0.25
        self._rises: list[float] = []
        self._x_rounding = 0.0
        self._erratic = 0  # see _MOST_ERRATIC

    @property
    def has_descended(self) -> bool:
        return self.near.step > 0

    def narrow(self, point: Point) -> None:
        line, self._x_rounding = self._line, point.x_rounding
        if self.far and abs(point.f - self.near.f) <= line.noise:
            self._erratic += not self.near.slope < point.slope < self.far.slope
        low_enough = line.decreases(point) or point.f <= line.origin.f + line.noise
        low_enough = low_enough and line.bears_out(self.near, point)
        if point.finite and point.slope < 0 and low_enough and point.f <= self.near.f + line.noise:
            self._before, self.near = self.near, point
        else:
            self.far = point
        rise = point.f - line.origin.f
        if rise > 10 * line.noise and abs(point.slope / line.origin.slope - 1) < 0.1:
            self._rises.append(rise / point.step)
        else:
            self._rises.clear()

    def contradicts_gradient(self) -> bool:
        """Whether f rises at one steady rate over ever shorter steps, all said to go downhill."""
        recent = self._rises[-3:]
        return len(recent) == 3 and max(recent) < 1.2 * min(recent)

    def next_step(self) -> float | None:
        """None once rounding leaves no new step to try."""
        width = math.inf if self.far is None else self.far.step - self.near.step
        if (
            self._erratic >= _MOST_ERRATIC
            or -width * self._line.origin.slope < self._x_rounding / 2
        ):
            return None
        step = self._extrapolate() if self.far is None else self._interpolate(self.far)
        if step >= self._line.longest:
            return self._line.longest if self.near.step < self._line.longest else None
        upper = math.inf if self.far is None else self.far.step
        return step if self.near.step * (1 + 1e-14) < step < upper * (1 - 1e-14) else None

    def _extrapolate(self) -> float:
        line, before, near = self._line, self._before, self.near
        if near.chord and near.slope < 2 * line.origin.slope:
            # f has been concave, and only the bounds, which no cubic shows, flatten the path.
            guess = trusted = 0.0
        elif line.exploring:
            guess = _cautious_step(before, near, max(line.noise, line.precision.eps * abs(near.f)))
            trusted = math.inf if near.slope > before.slope else 0.0
        else:
            guess = _minimizer(before, near, line.noise)
            trusted = _PARABOLA_REACH if _is_parabola(before, near, line.noise) else 0.0
        if near.step < guess < max(self._reach, trusted) * near.step:
            return max(guess, 1.1 * near.step)
        # The factor grows each time, since the first trial can be off by orders of magnitude.
        self._reach *= 4
        return self._reach / 4 * near.step

    def _interpolate(self, far: Point) -> float:
        near = self.near
        width = far.step - near.step
        slow = width > self._widths[-2] / 2
        self._widths.append(width)
        if near.step > 0 and far.step > 100 * near.step and (slow or not far.finite):
            return math.sqrt(near.step) * math.sqrt(far.step)
        if far.chord and far.finite:
            # If bounds stopped most of the step, f changes only over about this much of it.
            effective = far.step * far.chord[0] / self._line.origin.slope
            if 4 * near.step < effective < far.step / 4:
                return effective / 2
        if not far.finite:
            if near.step > 0:
                return near.step + width / 2
            self._retreat /= 2
            return 2 * self._retreat * width
        guess = _minimizer(near, far, self._line.noise)
        if slow or math.isnan(guess):
            return near.step + width / 2
        margin = width * (_MARGIN**3 if _is_parabola(near, far, self._line.noise) else _MARGIN)
        return min(max(guess, near.step + margin), far.step - margin)


def _cautious_step(a: Point, b: Point, noise: float) -> float:
    """The minimum of the cubic through both points, or as far beyond b as the cubic can be trusted.

    That is until its terms could have changed the slope by twice its size, counting a cubic term
    that rounding may hide. A longer step could cross a ridge, and land near another minimum. A
    concave quadratic term leads to no ridge, and so does not count.
    """
    width = b.step - a.step
    # The relative changes of the slope over one width: in all, and by the cubic term.
    change = abs(1 - a.slope / b.slope)
    cubic = 6 * max(parabola_misfit(a, b), noise) / width / -b.slope
    if cubic > 100 * change:  # the slopes would have shown such a term, so f is rounding error
        cubic, noise = change, math.inf
    if not change:
        return math.inf
    rise = change if b.slope > a.slope else 0.0
    if not rise + cubic:
        return math.inf
    farthest = b.step + width * max(1.0, 4 / (rise + math.sqrt(rise * rise + 8 * cubic)))
    guess = _minimizer(a, b, noise)
    return guess if b.step < guess < farthest else farthest


def _is_parabola(a: Point, b: Point, noise: float) -> bool:
    """Whether f is a parabola between the two points, within its rounding error."""
    return parabola_misfit(a, b) <= noise


def _minimizer(a: Point, b: Point, noise: float) -> float:
    """The minimum of the cubic through two points, a before b; NaN if it has none.

    Where f cannot tell a cubic from a parabola, only the slopes are used.
    """
    width = b.step - a.step
    if width <= 0:
        return math.nan
    if _is_parabola(a, b, noise):
        return a.step + width * a.slope / (a.slope - b.slope) if b.slope > a.slope else math.nan
    mean_slope = (b.f - a.f) / width
    # Slopes are scaled to order one, so that their squares cannot overflow.
    scale = max(abs(mean_slope), abs(a.slope), abs(b.slope))
    u, v = a.slope / scale, b.slope / scale
    bend = 3 * mean_slope / scale - 2 * u - v
    discriminant = bend * bend - 3 * u * (u + v - 2 * mean_slope / scale)
    if not discriminant >= 0 or (denominator := bend + math.sqrt(discriminant)) <= 0:
        return math.nan
    return a.step - width * u / denominator
