"""Getting back to an evaluated point: after a failed search, a slide or a resumption."""

from scalcg_xp._algorithm.direction.update import restart_with_pairs
from scalcg_xp._algorithm.line_search import sliding
from scalcg_xp._algorithm.line_search.bracketing import Outcome
from scalcg_xp._algorithm.line_search.conditions import Line
from scalcg_xp._algorithm.solver import Solver, StopError
from scalcg_xp._algorithm.state import Provenance
from scalcg_xp._algorithm.termination import diagnostics
from scalcg_xp._basics.status import Status
from scalcg_xp._vectors import InnerProducts

# What was learned is dropped once a new objective starts this much steeper than any before it.
_MOST_STEEPER = 1.5


def recover(solver: Solver, line: Line, outcome: Outcome) -> None:
    """After a failed search, keep any lower point that it found, and restart.

    The next search follows -Mg, with the learned metric M. If that fails too, it follows -g, and
    a third failure ends the run.
    """
    it, lowest, failure = solver.it, outcome.point, outcome.failure or Status.STALLED
    if failure is Status.UNBOUNDED:
        raise StopError(failure)
    it.noise = max(it.noise, line.seen_noise)
    if solver.provenance is Provenance.SLID:
        return restart_at_x(solver)
    refined = solver.refine_gradient()
    if lowest.f < it.f - line.noise:
        if lowest is not solver.trial or refined:
            solver.evaluate(lowest.step)
        if solver.products.finite and solver.products.f < it.f:
            solver.restart(lowest.step)
            return solver.count_iteration(line, restart=True)
    it.noisy_lines += it.idle_steps > 0 and not refined
    is_last_resort = it.steepest and not solver.metric.has_learned and not refined
    if is_last_resort and solver.provenance is Provenance.EVALUATED:
        raise StopError(failure)
    solver.require(1)
    if it.steepest:
        solver.metric.forget()
    return restart_at_x(solver)


def has_structure(solver: Solver) -> bool:
    return solver.metric.is_learned and solver.metric.gives_mg


def finish_without_structure(solver: Solver) -> None:
    """For a run that lingers near its tolerance.

    A good metric also pursues slopes that are far below the tolerance, as in an ill-posed fit. Its
    long steps then inflate x and keep stirring up the stiff part of g, which plain steps remove.
    """
    solver.require(1)
    solver.metric.forget()
    solver.it.halved_nit, solver.it.step_length = solver.it.nit, 0.0
    restart_at_x(solver)


def retry_with_finer_gradient(solver: Solver, status: Status) -> bool:
    """Finite differences must be at their most accurate before they can end a run."""
    in_doubt = status is Status.STALLED or (
        status is Status.CONVERGED and solver.gradient_is_too_coarse()
    )
    if not (in_doubt and solver.can_refine_gradient()):
        return False
    solver.require(1)
    solver.refine_gradient(fully=True)
    restart_at_x(solver)
    solver.it.record_best(solver.it.f, solver.it.free_gmax)
    return True


def restart_at_x(solver: Solver) -> None:
    """Evaluate at x, and restart there along the scaled negative gradient."""
    it, p = solver.it, reevaluate(solver)
    if not p.finite:
        raise StopError(Status.NOT_FINITE)
    if not solver.has_moved:
        it.record_best(p.f, p.free_gmax)
    if solver.trial is not None:
        solver.restart(0.0)


def resume_at_new_point(solver: Solver) -> None:
    """Go on from an x that was moved from outside, with the pairs that the run has."""
    it, p = solver.it, solver.evaluate_x(with_pairs=True)
    if not p.finite:
        raise StopError(Status.NOT_FINITE)
    _take_new_objective(solver)
    it.step_length = 0.0
    solver.restart(0.0, restart_with_pairs(it, solver.products, solver.precision.eps))


def _take_new_objective(solver: Solver) -> None:
    """At an x that has just been evaluated. What was learned belongs to the old objective."""
    it = solver.it
    it.rebase(solver.products)
    if not solver.metric.is_learned:
        return
    # A steeper objective takes the run far from where the curvature was measured.
    is_beyond = it.free_gmax0 > _MOST_STEEPER * it.earlier_gmax and solver.can_afford(1)
    solver.metric.begin_objective(afresh=is_beyond)
    if is_beyond:
        it.forget_pairs()
        it.step_length = 0.0
        solver.evaluate_x()  # in the new metric
    if it.base_f is not None or it.pairs:
        solver.mark_base("x", it.f0)


def restart_if_objective_changed(solver: Solver) -> bool:
    """Evaluate at a resumed x, and restart there if the state belongs to another objective."""
    solver.require(3)  # one here, then the trial again or the two that a slide reserves
    if not (solver.evaluate_x().finite and _rebase_if_changed(solver)):
        return False
    solver.restart(0.0)
    return True


def reevaluate(solver: Solver) -> InnerProducts:
    """Evaluate at x. If x was reached by sliding and f is too high there, restart at the anchor."""
    it, p = solver.it, solver.evaluate_x()
    allowed = it.anchor_f + max(it.noise, solver.precision.most_noise(it.anchor_f))
    if solver.provenance is Provenance.SLID and not (p.finite and p.f <= min(it.f0, allowed)):
        inherited = not solver.has_moved
        solver.return_to_anchor()
        p, it.slide_from = solver.evaluate_x(), it.nit + sliding.ITERATIONS_WITHOUT_SLIDING
        if p.finite and inherited and abs(p.f - it.anchor_f) > allowed - it.anchor_f:
            _take_new_objective(solver)
        if p.finite:
            solver.restart(0.0)
    elif p.finite and not solver.has_moved:
        _rebase_if_changed(solver)
    return p


def _rebase_if_changed(solver: Solver) -> bool:
    """Measure relative tolerances from here if the objective has changed, and say if it has."""
    if changed := diagnostics.is_another_objective(solver):
        _take_new_objective(solver)
    return changed
