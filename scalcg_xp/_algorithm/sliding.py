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


def destination(it: Iterate, line: Line, trial: Point) -> Point | None:
    """Where to slide to from the first trial, if anywhere."""
    if it.nit < it.slide_from or (trial.solved and line.decreases(trial)):
        return None
    return _parabola_minimum(line, trial)


def may_finish(
    it: Iterate, line: Line, trial: Point, end: Point, reading: Reading, stopping: Stopping
) -> bool:
    """If so, the objective must be asked: only an evaluated point can end the run."""
    gmax, gnorm = gradient_norms(reading, end.step / trial.step - 1)
    expected_change = -end.step * line.origin.slope
    return stopping.gradient_is_small(it, gmax, gnorm) or stopping.change_is_small(
        expected_change, end.f
    )


def correction(
    it: Iterate, line: Line, trial: Point, reading: Reading, stopping: Stopping
) -> Point | None:
    """A slide from the step that a search accepted: conjugacy needs exact steps."""
    end = destination(it, line, trial)
    return None if end is None or may_finish(it, line, trial, end, reading, stopping) else end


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
