"""The end of a run: an evaluated point, and the reason for stopping there."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from scalcg_xp._algorithm import recovery
from scalcg_xp._algorithm.solver import Solver, StopError
from scalcg_xp._algorithm.state import Iterate, Provenance
from scalcg_xp._algorithm.termination import confirmation, diagnostics, precision_limit
from scalcg_xp._basics.status import Status

# Conjugate directions meet negative curvature within so many steps, unless there is very little.
_STEPS_TO_LEAVE_A_SADDLE = 5


class Termination(NamedTuple):
    """The point to return. The objective has been evaluated exactly there."""

    status: Status
    f: float
    gmax: float
    at_trial: bool  # it is the point of the latest evaluation; otherwise it is x
    it: Iterate
    # The findings of further evaluations, for the message:
    solved_start: bool = False
    at_limit: bool = False
    too_coarse: bool = False  # finite differences show no slope, but could not see one
    by_metric: bool = False  # it is at the precision limit only along -Mg
    scatter: float = 0.0  # between two calls of f at x


def so_far(solver: Solver) -> Status | None:
    """The status with which the run would end at x; None to go on."""
    if solver.is_confirmed:
        return Status.CONVERGED
    status = solver.tolerances.verdict(solver.it)
    return None if status is Status.CONVERGED and confirmation.is_pending(solver) else status


def at_solved_start(solver: Solver) -> Termination | None:
    """The end of a run whose x0 is already a minimum; otherwise None."""
    it, tolerances = solver.it, solver.tolerances
    if not (tolerances.automatic and 0 < max(it.free_gmax0, it.free_gmax) <= tolerances.gtol):
        return None
    steps = it.nit - it.first_nit
    if steps and not (
        steps == _STEPS_TO_LEAVE_A_SADDLE and precision_limit.has_gained_nothing(solver)
    ):
        return None
    if it.nit or solver.provenance is not Provenance.EVALUATED:
        solver.require(1)
        recovery.restart_at_x(solver)
    test = precision_limit.is_solved_start
    if test(solver) and _holds_without_the_metric(solver, test):
        return _at_x(solver, Status.CONVERGED)._replace(solved_start=True)
    return None


def finish(solver: Solver, status: Status) -> Termination:
    """Settle on an evaluated point and, after a stall, look for its cause."""
    termination = _on_an_evaluated_point(solver, status)
    if termination.status is Status.CONVERGED and solver.gradient_is_too_coarse():
        return termination._replace(status=Status.STALLED, too_coarse=True)
    if termination.status not in (Status.STALLED, Status.BAD_GRADIENT):
        return termination
    # The diagnosis takes evaluations, so the point to return must first become x.
    if termination.at_trial and solver.trial:
        solver.restart(solver.trial.step)
    termination = _at_x(solver, termination.status)
    with suppress(StopError):
        if scatter := diagnostics.scatter(solver):
            return termination._replace(status=Status.STALLED, scatter=scatter)
        if (
            solver.tolerances.automatic
            and termination.status is Status.STALLED
            and solver.products.finite
        ):
            solver.restart(0.0)
            termination = _at_x(solver, termination.status)
            if precision_limit.is_at_the_limit(solver):
                if _holds_without_the_metric(solver, precision_limit.is_at_the_limit):
                    return termination._replace(status=Status.CONVERGED, at_limit=True)
                return termination._replace(by_metric=True)
    return termination


def _holds_without_the_metric(solver: Solver, test: Callable[[Solver], bool]) -> bool:
    """A test along -Mg is blind to any slope that M all but cancels, so it is made along -g too."""
    metric = solver.metric
    if not (metric.gives_mg or metric.has_learned):
        return True
    solver.require(2)
    with metric.set_aside():
        if not solver.evaluate_x().finite:
            return False
        solver.restart(0.0)
        return test(solver)


def _at_x(solver: Solver, status: Status) -> Termination:
    return Termination(status, solver.it.f, solver.it.gmax, False, solver.it)


def _on_an_evaluated_point(solver: Solver, status: Status) -> Termination:
    it, trial = solver.it, solver.trial
    # A search that was cut short may have found a lower point, which costs nothing to return.
    lower = trial and trial.finite and trial.f < min(it.f, it.f0)
    if (lower and status is not Status.CALLBACK) or (trial and trial.step == 0):
        p = solver.products
    elif solver.provenance is Provenance.EVALUATED:
        if solver.tolerances.is_small_at_x(it):
            status = _if_small(solver, status)
        return _at_x(solver, status)
    else:
        p = recovery.reevaluate(solver)
        if it.estimated:
            it.zeros_at_x = solver.constraint_changes().zeros
    if not p.finite:
        status = Status.NOT_FINITE
    elif solver.tolerances.gradient_is_small(it, p.gmax, p.free_gmax, math.sqrt(p.squares)):
        status = _if_small(solver, status)
    return Termination(status, p.f, p.gmax, solver.trial is not None, it)


def _if_small(solver: Solver, status: Status) -> Status:
    """The status at a point with a small gradient. A stall has shown that f is level, too."""
    if status is Status.BAD_GRADIENT:
        return status
    is_level = status is Status.STALLED or solver.tolerances.is_level(solver.it)
    return Status.CONVERGED if is_level else status
