"""Sliding: moving to the minimum of a parabola without evaluating there.

The slopes at x and at a trial define the parabola. Where f agrees with it, the run moves to its
minimum, and interpolates f and the gradient. On a quadratic that gives exact steps at one
evaluation each. The *anchor* is an evaluated point to go back to if the estimates prove wrong.
"""

import math

from scalcg_xp._algorithm.line_search.conditions import Line, Point, parabola_misfit
from scalcg_xp._algorithm.state import Iterate
from scalcg_xp._algorithm.termination.tolerances import Tolerances
from scalcg_xp._vectors import InnerProducts

# Evaluations that stay unspent at an estimated point: one for it, and one for the anchor.
RESERVED_EVALUATIONS = 2

# Trials without a lower f after which a search from an estimated point gives up. With a true
# gradient, interpolation nearly always finds descent sooner.
MOST_FAILED_TRIALS = 4

# The pause after a return to the anchor. It bounds the evaluations that slides can waste to about
# one for every two iterations.
ITERATIONS_WITHOUT_SLIDING = 10

# The range of a slide, as multiples of the trial step. The estimated gradient's error grows in
# proportion, so these leave it a few digits in float32. The short first trial of a run may slide by
# the square of the longest.
_SHORTEST, _LONGEST = 1e-3, 100.0
# The most that f may differ from the parabola, as a share of its quadratic term. It is empirical: a
# stricter test cost evaluations on the optimal design problem.
_MISFIT = 0.03
# The most slides that a return to the anchor undoes. Renewing it writes one vector, so this costs
# about 1% of an iteration's memory traffic.
_SLIDES_PER_ANCHOR = 8


def target(it: Iterate, line: Line, trial: Point, bound_ratio: float) -> Point | None:
    """The minimum of the parabola through x and a trial, if the run may slide there.

    A trial that a bound has stopped gives no slide, which would take variables off their bounds.
    """
    origin, step = line.origin, trial.step
    bend = trial.slope - origin.slope
    if not (0 < bend < math.inf and line.method.line_search == "sliding" and trial.finite):
        return None
    t, misfit = -origin.slope / bend, parabola_misfit(origin, trial)
    if not misfit * (t * t if t > 1 else 1.0) <= _MISFIT * step * bend / 2 + line.noise:
        return None
    # A short slide gains little, and a misfit of that size would leave even its sign in doubt.
    if misfit > -t * step * origin.slope / 2 + line.noise or it.nit < it.slide_from:
        return None
    if not (_SHORTEST < t < _LONGEST or (1 < t < _LONGEST * _LONGEST and line.exploring)):
        return None
    if trial.chord or t * bound_ratio > 1 or t * step > line.longest:
        return None
    if trial.solved and line.decreases(trial):
        return None
    return Point(t * step, trial.f + (t - 1) * step * trial.slope / 2, 0.0)


def may_finish(
    it: Iterate, trial: Point, end: Point, products: InnerProducts, tolerances: Tolerances
) -> bool:
    """Whether the run may end at `end`. It must then be evaluated, and not slid to."""
    norms = gradient_norms(products, end.step / trial.step - 1)
    expected_change = -end.step * products.chord_slope
    if tolerances.gradient_is_small(it, *norms) and tolerances.seeks_last_point(it):
        return True
    return tolerances.change_is_small(expected_change, end.f)


def error(line: Line, trial: Point, slide: float) -> float:
    """A bound on the error of f where a slide ends, if the misfit is due to a cubic term."""
    t = 1 + slide
    return 2 * parabola_misfit(line.origin, trial) * abs(slide) * max(1.0, t * t)


def gradient_norms(p: InnerProducts, slide: float) -> tuple[float, float, float]:
    """`gmax`, `free_gmax` and the 2-norm of g + slide y, taken to be in the ratios of g's."""
    shrink = 1.0
    if slide and 0 < p.gg < math.inf:
        shrink = math.sqrt(max(0.0, 1 + slide * (2 * p.gy + slide * p.yy) / p.gg))
    return shrink * p.gmax, shrink * p.free_gmax, shrink * math.sqrt(p.squares)


def new_anchor(it: Iterate, line: Line, trial: Point) -> Point | None:
    """An evaluated point on this line to fall back on, if it is time for a new one."""
    if not it.estimated:
        return trial if trial.f < line.origin.f else line.origin
    if it.slides % _SLIDES_PER_ANCHOR == 0 and trial.f <= it.anchor_f:
        return trial
    return None
