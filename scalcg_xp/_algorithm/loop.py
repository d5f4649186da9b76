"""The main loop, shared by all methods. Steps are numbered as in the paper."""

import math

from scalcg_xp._algorithm import doubts, endings, limits, recovery, sliding
from scalcg_xp._algorithm.endings import Ending
from scalcg_xp._algorithm.keeping import UPDATES_PER_RENEWAL
from scalcg_xp._algorithm.line import Line, Point, Precision
from scalcg_xp._algorithm.line_search import MOST_TRIALS, Outcome, search
from scalcg_xp._algorithm.methods import Method
from scalcg_xp._algorithm.state import Iterate
from scalcg_xp._algorithm.stopping import Stopping
from scalcg_xp._algorithm.turning import next_turn, step_to
from scalcg_xp._algorithm.walker import HaltError, Supervisor, Walker
from scalcg_xp._status import Status
from scalcg_xp._vectors import VectorLayer


def descend(
    method: Method,
    stopping: Stopping,
    precision: Precision,
    vectors: VectorLayer,
    supervisor: Supervisor,
    resumed: Iterate | None,
) -> Ending:
    """One run. A limit leaves the scalars and vectors as they were, so resuming is exact."""
    walker = Walker(method, stopping, precision, vectors, supervisor, resumed)  # step 1
    try:
        if resumed is None:
            walker.set_out()  # step 2
        elif resumed.displaced:
            recovery.take_bearings(walker)
        elif stopping.verdict(resumed) not in (None, Status.MAXITER):
            recovery.settle(walker)
        if ending := endings.at_a_solved_start(walker):
            return ending
        while (status := stopping.verdict(walker.it)) is None:  # steps 3, 8 and 12
            _iterate(walker)
    except HaltError as halt:
        status = halt.status
    return endings.finish(walker, status)


def _iterate(walker: Walker) -> None:
    it = walker.it
    if it.diagonal_age == UPDATES_PER_RENEWAL:
        walker.renew_diagonal()

    # Steps 6 and 11: find the step length.
    line, trial, rough = _first_trial(walker)
    if not walker.has_moved and doubts.may_be_another_objective(walker, line, trial):
        if recovery.start_anew_if_changed(walker):
            return None
        trial = walker.evaluate(trial.step)
    end = sliding.destination(walker.method, it, line, trial, walker.reading)
    if end and sliding.may_finish(it, trial, end, walker.reading, walker.stopping):
        trial, end = walker.evaluate(end.step), None
    if end is None:
        outcome = _search(walker, line, trial)
        if outcome.failure is not None:
            return recovery.recover(walker, line, outcome)
        trial, end = outcome.point, _correction(walker, line, trial, outcome.point)
    if end is not trial:
        walker.require(sliding.RESERVE)

    # Steps 4, 5, 7, 9 and 10: theta, the restart test and the next direction.
    turn = next_turn(walker.method, it, step_to(end, trial, line, walker.reading), walker.reading)
    return walker.step(line, trial, end, turn, rough)


def _first_trial(walker: Walker) -> tuple[Line, Point, bool | None]:
    """The line, the trial and, if it was tested, whether the gradient is lost in noise."""
    it = walker.it
    nearby = None
    if limits.roughness_test_is_due(it):
        walker.evaluate(limits.NEARBY * it.first_trial)
        nearby = walker.reading
    trial = walker.evaluate(it.first_trial)
    line = Line.at(it, walker.reading.origin_slope, walker.method, walker.precision)
    line.learn_noise(trial)
    return line, trial, limits.is_rough(nearby, walker.reading) if nearby else None


def _search(walker: Walker, line: Line, first: Point) -> Outcome:
    if not -math.inf < line.origin.slope < 0:
        return Outcome(line.origin, Status.STALLED)
    patience = sliding.PATIENCE if walker.it.estimated else MOST_TRIALS
    outcome = search(line, walker.evaluate, first, patience)
    point, audits = outcome.point, walker.stopping.automatic and outcome.failure is None
    if audits and doubts.may_be_a_wrong_gradient(walker, line, point):
        if not doubts.is_a_wrong_gradient(walker, line, point):
            return Outcome(walker.evaluate(point.step))
        if not walker.can_sharpen_gradient():
            raise HaltError(Status.BAD_GRADIENT)
        # Finite differences that f contradicts are too coarse, as after any failed search.
        return Outcome(line.origin, Status.BAD_GRADIENT)
    return outcome


def _correction(walker: Walker, line: Line, first: Point, accepted: Point) -> Point:
    """Conjugacy needs exact steps, so a later trial may slide too."""
    it, r = walker.it, walker.reading
    end = None if accepted is first else sliding.destination(walker.method, it, line, accepted, r)
    if end is None or sliding.may_finish(it, accepted, end, r, walker.stopping):
        return accepted
    return end
