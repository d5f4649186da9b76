"""Sliding: moving to the minimum of a parabola without evaluating there."""

import math

from scalcg_xp._algorithm.line import Line, Point, parabola_misfit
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
    it: Iterate, line: Line, trial: Point, reading: Reading, stopping: Stopping
) -> Point | None:
    """Where to slide to from the first trial, if anywhere."""
    if it.nit < it.slide_from or (trial.solved and line.decreases(trial)):
        return None
    minimum = _parabola_minimum(line, trial)
    if minimum is None:
        return None
    # Only an evaluated point can end the run.
    gmax, gnorm = gradient_norms(reading, minimum.step / trial.step - 1)
    if stopping.gradient_is_small(it, gmax, gnorm):
        return None
    if stopping.change_is_small(-minimum.step * line.origin.slope, minimum.f):
        return None
    return minimum


def _parabola_minimum(line: Line, trial: Point) -> Point | None:
    origin = line.origin
    bend = trial.slope - origin.slope
    if not (trial.finite and bend > 0):
        return None
    t = -origin.slope / bend
    misfit = parabola_misfit(origin, trial)
    allowed = _MISFIT * trial.step * bend / 2 + line.noise
    if not (_SHORTEST < t < _LONGEST and misfit * max(1.0, t * t) <= allowed):
        return None
    # A short slide gains little, and a misfit of that size would leave even its sign in doubt.
    if misfit > -t * trial.step * origin.slope / 2 + line.noise:
        return None
    return Point(t * trial.step, trial.f + (t - 1) * trial.step * trial.slope / 2, 0.0)


def gradient_norms(r: Reading, slide: float) -> tuple[float, float]:
    """The max norm and 2-norm of g + slide y, taking it to be as peaked as g."""
    if slide == 0 or not 0 < r.gg < math.inf:
        return r.gmax, math.sqrt(r.gg)
    gnorm = math.sqrt(max(0.0, r.gg + slide * (2 * r.gy + slide * r.yy)))
    return r.gmax * gnorm / math.sqrt(r.gg), gnorm


def new_anchor(it: Iterate, line: Line, trial: Point) -> Point | None:
    """An evaluated point on this line to fall back on, if it is time for a new one."""
    if not it.estimated:
        return trial if trial.f < line.origin.f else line.origin
    if it.slides % _SLIDES_PER_ANCHOR == 0 and trial.f <= it.anchor_f:
        return trial
    return None
