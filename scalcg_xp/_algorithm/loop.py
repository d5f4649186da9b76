"""The main loop, shared by all methods. Steps are numbered as in the paper."""

import math

from scalcg_xp._algorithm import recovery, sliding
from scalcg_xp._algorithm.keeping import UPDATES_PER_RENEWAL
from scalcg_xp._algorithm.line import Line, Precision
from scalcg_xp._algorithm.line_search import MOST_TRIALS, Outcome, search
from scalcg_xp._algorithm.methods import Method
from scalcg_xp._algorithm.recovery import Ending
from scalcg_xp._algorithm.state import Iterate
from scalcg_xp._algorithm.stopping import Stopping
from scalcg_xp._algorithm.turning import next_turn, step_to
from scalcg_xp._algorithm.walker import HaltError, Supervisor, Walker
from scalcg_xp._status import SUCCESSES, Status
from scalcg_xp._vectors import VectorLayer


def descend(
    method: Method,
    stopping: Stopping,
    precision: Precision,
    vectors: VectorLayer,
    supervisor: Supervisor,
    resumed: Iterate | None,
) -> Ending:
    """One run. Stopping leaves the scalars and vectors as they were, so resuming is exact."""
    walker = Walker(method, stopping, precision, vectors, supervisor, resumed)  # step 1
    try:
        if resumed is None:
            walker.set_out()  # step 2
        elif resumed.displaced or stopping.verdict(resumed) in SUCCESSES:
            recovery.settle(walker)
        while (status := stopping.verdict(walker.it)) is None:  # steps 3, 8 and 12
            _iterate(walker)
    except HaltError as halt:
        status = halt.status
    return recovery.finish(walker, status)


def _iterate(walker: Walker) -> None:
    it, method = walker.it, walker.method

    if it.diagonal_age == UPDATES_PER_RENEWAL:
        walker.renew_diagonal()

    # Steps 6 and 11: find the step length.
    trial = walker.evaluate(it.first_trial)
    line = Line.at(it, walker.reading.origin_slope, method, walker.precision)
    if not -math.inf < line.origin.slope < 0:
        return recovery.recover(walker, line, Outcome(line.origin, Status.STALLED))
    line.learn_noise(trial)
    end = sliding.destination(method, it, line, trial, walker.reading)
    if end and sliding.may_finish(it, trial, end, walker.reading, walker.stopping):
        trial, end = walker.evaluate(end.step), None
    if end is None:
        patience = sliding.PATIENCE if it.estimated else MOST_TRIALS
        outcome = search(line, walker.evaluate, trial, patience)
        if outcome.failure is not None:
            return recovery.recover(walker, line, outcome)
        if outcome.point is not trial:  # conjugacy needs exact steps
            end = sliding.destination(method, it, line, outcome.point, walker.reading)
        trial = outcome.point
        if not end or sliding.may_finish(it, trial, end, walker.reading, walker.stopping):
            end = trial
    if end is not trial:
        walker.require(sliding.RESERVE)

    # Steps 4, 5, 7, 9 and 10: theta, the restart test and the next direction.
    turn = next_turn(method, it, step_to(end, trial, line, walker.reading), walker.reading)
    return walker.step(line, trial, end, turn)
