"""The main loop, shared by all methods. Steps are numbered as in the paper."""

import math
from contextlib import suppress

from scalcg_xp._algorithm import audit, flatness, recovery
from scalcg_xp._algorithm.line_search import sliding
from scalcg_xp._algorithm.line_search.bracketing import MOST_TRIALS, Outcome, search
from scalcg_xp._algorithm.line_search.conditions import Line, Point, Precision
from scalcg_xp._algorithm.line_search.retreat import shortened_until_trusted
from scalcg_xp._algorithm.methods import Method
from scalcg_xp._algorithm.solver import Monitor, Solver, StopError
from scalcg_xp._algorithm.state import Iterate
from scalcg_xp._algorithm.termination import confirmation, diagnostics, precision_limit, verdict
from scalcg_xp._algorithm.termination.tolerances import Tolerances
from scalcg_xp._algorithm.termination.verdict import Termination
from scalcg_xp._basics.status import Status
from scalcg_xp._vectors import VectorLayer

# The endings that say something of x, unlike those by a limit.
_VERDICTS = Status.CONVERGED, Status.FTOL, Status.STALLED, Status.BAD_GRADIENT


def descend(
    method: Method,
    tolerances: Tolerances,
    precision: Precision,
    vectors: VectorLayer,
    monitor: Monitor,
    resumed: Iterate | None,
    same_problem: bool = False,
    is_watched: bool = False,
) -> Termination:
    """Make one run. A limit leaves the scalars and vectors as they were, so resuming is exact.

    With `same_problem`, a displaced x is the work of this very run, so its tolerances stand. With
    `is_watched`, the caller displaces x whenever the objective has changed.
    """
    solver = Solver(method, tolerances, precision, vectors, monitor, resumed)  # step 1
    solver.is_watched = is_watched
    try:
        solver.refit_metric()  # an earlier release may have stored one that was due
        if resumed is None:
            solver.start()  # step 2
        elif resumed.displaced and same_problem:
            solver.has_moved = True
            recovery.restart_at_x(solver)
        elif resumed.displaced:
            recovery.resume_at_new_point(solver)
        elif tolerances.verdict(resumed) not in (None, Status.MAXITER):
            recovery.restart_at_x(solver)
        if solver.it.nit == solver.it.first_nit and (
            termination := verdict.at_solved_start(solver)
        ):
            return termination
    except StopError as stop:
        return verdict.finish(solver, stop.status)
    termination = _to_the_end(solver)
    if termination.by_metric and solver.metric.has_learned:
        solver.metric.forget()
        solver.it.record_best(solver.it.f, solver.it.free_gmax)
        return _to_the_end(solver)
    return termination


def _to_the_end(solver: Solver) -> Termination:
    while True:
        try:
            while (status := verdict.so_far(solver)) is None:  # steps 3, 8 and 12
                if recovery.has_structure(solver) and solver.tolerances.is_lingering(solver.it):
                    recovery.finish_without_structure(solver)
                    continue
                if solver.metric.doubts_zeros:
                    solver.probe_zeros()
                flatness.check_if_due(solver)
                _iterate(solver)
                if audit.is_due(solver):
                    audit.goes_back(solver)
                if solver.it.nit and (termination := verdict.at_solved_start(solver)):
                    return termination
            if recovery.retry_with_finer_gradient(solver, status):
                continue
        except StopError as stop:
            status = stop.status
        with suppress(StopError):
            if status in _VERDICTS and audit.goes_back(solver):
                continue
        return verdict.finish(solver, status)


def _iterate(solver: Solver) -> None:
    """One line search and one update of the direction."""
    it = solver.it

    # Steps 6 and 11: find the step length.
    nearby = precision_limit.evaluate_nearby(solver) if it.idle_steps else None
    trial = solver.evaluate(it.first_trial)
    slope = solver.products.origin_slope
    line = Line(it, slope, solver.longest_step, solver.method, solver.precision)
    if line.exploring and slope < 0:
        trial = shortened_until_trusted(solver.evaluate, line, trial)
    p = solver.products
    line.learn_noise(trial)
    audit.note_line(solver, line, trial)
    noisy = precision_limit.gradient_is_noisy(nearby, p) if nearby else None
    if not solver.has_moved and diagnostics.may_be_another_objective(solver, line, trial):
        if recovery.restart_if_objective_changed(solver):
            return None
        solver.trial = None  # so that it is measured as the first trial that it was
        trial = solver.evaluate(trial.step)
    if confirmation.is_given_by_trial(solver, line, trial):
        return solver.stay()
    end = sliding.target(it, line, trial, p.bound_ratio)
    if end and sliding.may_finish(it, trial, end, p, solver.tolerances):
        trial, end = solver.evaluate(end.step), None
        line.learn_noise(trial)
    elif end is None and _is_plain_wolfe_step(solver, line, trial):
        end = trial
    if end is None:
        outcome = _search(solver, line, trial)
        if outcome.failure is not None:
            if confirmation.is_given_by_failure(solver, line, outcome.point):
                return solver.stay()
            return recovery.recover(solver, line, outcome)
        trial, end = outcome.point, _correction(solver, line, trial, outcome.point)

    if confirmation.is_given_by_search(solver, line, end):
        return solver.stay()
    if it.nit >= solver.tolerances.maxiter:  # this search was only to confirm
        raise StopError(Status.MAXITER)
    # Steps 4, 5, 7, 9 and 10: theta, the restart test and the next direction.
    return solver.step(line, trial, end, noisy)


def _is_plain_wolfe_step(solver: Solver, line: Line, trial: Point) -> bool:
    """Whether the first trial can be taken without a search or a closer look."""
    return (
        -math.inf < line.origin.slope < 0
        and line.accepts(trial, True)
        and not line.is_unbounded(trial)
        and not diagnostics.may_be_a_wrong_gradient(solver, line, trial)
    )


def _search(solver: Solver, line: Line, first: Point) -> Outcome:
    """Search for a Wolfe step, and check that f bears the gradient out."""
    if not -math.inf < line.origin.slope < 0:
        return Outcome(line.origin, Status.STALLED)
    patience = sliding.MOST_FAILED_TRIALS if solver.it.estimated else MOST_TRIALS
    outcome = point, failure = search(line, solver.evaluate, first, patience)
    if failure is None and diagnostics.may_be_a_wrong_gradient(solver, line, point):
        if not diagnostics.is_a_wrong_gradient(solver, line, point):
            return Outcome(solver.evaluate(point.step))
        if not solver.can_refine_gradient():
            raise StopError(Status.BAD_GRADIENT)
        # Finite differences that f contradicts are too coarse, as after any failed search.
        return Outcome(line.origin, Status.BAD_GRADIENT)
    return outcome


def _correction(solver: Solver, line: Line, first: Point, accepted: Point) -> Point:
    """Where the step ends. Conjugacy needs exact steps, so a later trial may slide too."""
    it, p = solver.it, solver.products
    end = None if accepted is first else sliding.target(it, line, accepted, p.bound_ratio)
    if end is None or sliding.may_finish(it, accepted, end, p, solver.tolerances):
        return accepted
    return end
