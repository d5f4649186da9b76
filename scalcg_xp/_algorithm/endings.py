"""The end of a run: an evaluated point, and the reason for stopping there."""

import math
from contextlib import suppress
from typing import NamedTuple

from scalcg_xp._algorithm import doubts, limits, recovery
from scalcg_xp._algorithm.state import Footing, Iterate
from scalcg_xp._algorithm.walker import HaltError, Walker
from scalcg_xp._status import Status


class Ending(NamedTuple):
    """The point to return. The objective has been evaluated exactly there."""

    status: Status
    f: float
    gmax: float
    at_trial: bool  # it is the point of the latest evaluation; otherwise it is x
    it: Iterate
    # What a closer look has found:
    solved_start: bool = False
    at_limit: bool = False
    scatter: float = 0.0  # between two calls of f at x


def at_a_solved_start(walker: Walker) -> Ending | None:
    it = walker.it
    if it.nit or not walker.stopping.may_have_begun_solved(it):
        return None
    if walker.footing is not Footing.EVALUATED:
        walker.require(1)
        recovery.settle(walker)
    if limits.is_solved_start(walker):
        return _at_x(walker, Status.CONVERGED)._replace(solved_start=True)
    return None


def finish(walker: Walker, status: Status) -> Ending:
    ending = _on_an_evaluated_point(walker, status)
    if ending.status not in (Status.STALLED, Status.BAD_GRADIENT):
        return ending
    # Looking closer takes evaluations, which must leave the point to return as it is.
    if ending.at_trial and walker.trial:
        walker.restart(walker.trial.step)
    ending = _at_x(walker, ending.status)
    with suppress(HaltError):
        if scatter := doubts.scatter(walker):
            return ending._replace(status=Status.STALLED, scatter=scatter)
        if walker.stopping.automatic and ending.status is Status.STALLED and walker.reading.finite:
            walker.restart(0.0)
            ending = _at_x(walker, ending.status)
            if limits.is_at_the_limit(walker):
                return ending._replace(status=Status.CONVERGED, at_limit=True)
    return ending


def _at_x(walker: Walker, status: Status) -> Ending:
    return Ending(status, walker.it.f, walker.it.gmax, False, walker.it)


def _on_an_evaluated_point(walker: Walker, status: Status) -> Ending:
    it, trial = walker.it, walker.trial
    # A search that was cut short may have found a lower point, which costs nothing to return.
    lower = trial and trial.finite and trial.f < min(it.f, it.f0)
    if (lower and status is not Status.CALLBACK) or (trial and trial.step == 0):
        r = walker.reading
    elif walker.footing is Footing.EVALUATED:
        return _at_x(walker, status)
    else:
        r = recovery.confirm_x(walker)
    if not r.finite:
        status = Status.NOT_FINITE
    elif status is not Status.BAD_GRADIENT and walker.stopping.gradient_is_small(
        it, r.gmax, math.sqrt(r.squares)
    ):
        status = Status.CONVERGED
    return Ending(status, r.f, r.gmax, walker.trial is not None, it)
