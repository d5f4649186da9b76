"""Sliding: moving to the minimum of a parabola without evaluating there."""

import math

from scalcg_xp._algorithm.line import Line, Point, parabola_misfit
from scalcg_xp._algorithm.methods import Method
from scalcg_xp._algorithm.state import Iterate
from scalcg_xp._algorithm.stopping import Stopping
from scalcg_xp._vectors import Reading

RESERVE = 2
"""Evaluations held back at an estimated point: one for it, and one for the anchor."""

PATIENCE = 4
"""Trials without a lower f after which a search stops believing in an estimated point."""

PAUSE = 10
"""Iterations without sliding after one has gone astray."""

_SHORTEST, _LONGEST = 1e-3, 100.0  # as multiples of the trial step
_MISFIT = 0.03
_SLIDES_PER_ANCHOR = 8  # renewing the anchor costs a pass over memory


def destination(
    method: Method, it: Iterate, line: Line, trial: Point, reading: Reading
) -> Point | None:
    """Where to slide to from a trial, if anywhere.

    Never from one that a bound has stopped: that would take variables off their bounds again.
    """
    if method.line_search != "sliding" or it.nit < it.slide_from or trial.chord:
        return None
    if trial.solved and line.decreases(trial):
        return None
    end = _parabola_minimum(line.origin, trial, line.noise)
    stays_inside = end and end.step * reading.reach <= trial.step
    return end if stays_inside else None


def may_finish(it: Iterate, trial: Point, end: Point, reading: Reading, stopping: Stopping) -> bool:
    """If so, the objective must be asked: only an evaluated point can end the run."""
    gmax, gnorm = gradient_norms(reading, end.step / trial.step - 1)
    expected_change = -end.step * reading.chord_slope
    return stopping.gradient_is_small(it, gmax, gnorm) or stopping.change_is_small(
        expected_change, end.f
    )


def _parabola_minimum(origin: Point, trial: Point, noise: float) -> Point | None:
    bend = trial.slope - origin.slope
    if not (trial.finite and 0 < bend < math.inf):
        return None
    t = -origin.slope / bend
    misfit = parabola_misfit(origin, trial)
    allowed = _MISFIT * trial.step * bend / 2 + noise
    if not (_SHORTEST < t < _LONGEST and misfit * max(1.0, t * t) <= allowed):
        return None
    # A short slide gains little, and a misfit of that size would leave even its sign in doubt.
    if misfit > -t * trial.step * origin.slope / 2 + noise:
        return None
    return Point(t * trial.step, trial.f + (t - 1) * trial.step * trial.slope / 2, 0.0)


def error(line: Line, trial: Point, slide: float) -> float:
    """Of f where a slide ends, if the misfit comes of a cubic term."""
    t = 1 + slide
    return 2 * parabola_misfit(line.origin, trial) * abs(slide) * max(1.0, t * t)


def gradient_norms(r: Reading, slide: float) -> tuple[float, float]:
    """The max norm and 2-norm of g + slide y, taking it to be as peaked as g."""
    shrink = 1.0
    if slide and 0 < r.gg < math.inf:
        shrink = math.sqrt(max(0.0, 1 + slide * (2 * r.gy + slide * r.yy) / r.gg))
    return shrink * r.gmax, shrink * math.sqrt(r.squares)


def new_anchor(it: Iterate, line: Line, trial: Point) -> Point | None:
    """An evaluated point on this line to fall back on, if it is time for a new one."""
    if not it.estimated:
        return trial if trial.f < line.origin.f else line.origin
    if it.slides % _SLIDES_PER_ANCHOR == 0 and trial.f <= it.anchor_f:
        return trial
    return None
