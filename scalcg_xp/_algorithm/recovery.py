"""Getting back to an evaluated point: after a failed search, and at the end of a run."""

import math
from typing import NamedTuple

from scalcg_xp._algorithm import sliding
from scalcg_xp._algorithm.line import Line
from scalcg_xp._algorithm.line_search import Outcome
from scalcg_xp._algorithm.state import Footing, Iterate
from scalcg_xp._algorithm.walker import HaltError, Walker
from scalcg_xp._status import Status
from scalcg_xp._vectors import Reading


class Ending(NamedTuple):
    """The point to return. The objective has been evaluated exactly there."""

    status: Status
    f: float
    gmax: float
    at_trial: bool  # it is the point of the latest evaluation; otherwise it is x
    it: Iterate


def recover(walker: Walker, line: Line, outcome: Outcome) -> None:
    """After a failed search, keep what it gained and try -Dg, and after that -g."""
    it, lowest, failure = walker.it, outcome.point, outcome.failure or Status.STALLED
    if failure is Status.UNBOUNDED:
        raise HaltError(failure)
    if walker.footing is Footing.SLID:
        return settle(walker)
    if lowest.f < it.f - line.noise:
        if lowest is not walker.trial:
            walker.evaluate(lowest.step)
        if walker.reading.finite and walker.reading.f < it.f:
            walker.restart(lowest.step)
            return walker.count_iteration(line, restart=True)
    if it.steepest and walker.footing is Footing.EVALUATED and it.diagonal_age is None:
        raise HaltError(failure)
    walker.require(1)
    if it.steepest:
        walker.forget_diagonal()
    return settle(walker)


def settle(walker: Walker) -> None:
    """Restart from a point that the objective has just confirmed."""
    it, r = walker.it, _confirm_x(walker)
    if not r.finite:
        raise HaltError(Status.NOT_FINITE)
    if not walker.has_moved:
        it.best_f, it.best_gmax, it.best_nit = r.f, r.gmax, it.nit
    if walker.trial is not None:
        walker.restart(0.0)


def finish(walker: Walker, status: Status) -> Ending:
    it, trial = walker.it, walker.trial
    # A search that was cut short may have found a lower point, which costs nothing to return.
    lower = trial and trial.finite and trial.f < min(it.f, it.f0)
    if (lower and status is not Status.CALLBACK) or (trial and trial.step == 0):
        r = walker.reading
    elif walker.footing is Footing.EVALUATED:
        return Ending(status, it.f, it.gmax, False, it)
    else:
        r = _confirm_x(walker)
    if not r.finite:
        status = Status.NOT_FINITE
    elif walker.stopping.gradient_is_small(it, r.gmax, math.sqrt(r.squares)):
        status = Status.CONVERGED
    return Ending(status, r.f, r.gmax, walker.trial is not None, it)


def _confirm_x(walker: Walker) -> Reading:
    """Evaluate at x. If a slide has led astray, go back to the anchor and restart there."""
    it, r = walker.it, walker.evaluate_x()
    allowed = it.anchor_f + max(it.noise, walker.precision.most_noise(it.anchor_f))
    if walker.footing is Footing.SLID and not (r.finite and r.f <= min(it.f0, allowed)):
        walker.retreat()
        r, it.slide_from = walker.evaluate_x(), it.nit + sliding.PAUSE
        if r.finite:
            walker.restart(0.0)
    return r
