"""Tests for a changed objective, a wrong gradient and a random f.

Each `may_be_` function costs nothing, and says whether the `is_` function beside it is worth its
one or two evaluations.
"""

from scalcg_xp._algorithm.line_search.conditions import (
    Line,
    Point,
    parabola_excess,
    parabola_misfit,
)
from scalcg_xp._algorithm.solver import Solver

# A misfit is tested again at this fraction of the distance. A true bend's misfit then falls
# 4096-fold, a wrong slope's 16-fold, and that of noise not at all.
_CLOSER = 16
# A misfit that could be noise is tested again at these multiples of the distance. Noise would have
# to match at both.
_FARTHER = (5, 32)


def _explained(a: Point, b: Point) -> float:
    """The most that the slopes allow f to change by."""
    return abs(b.step - a.step) * max(abs(a.slope), abs(b.slope))


def may_be_another_objective(solver: Solver, line: Line, trial: Point) -> bool:
    """Whether the first trial of a resumed run disagrees with the stored f and gradient."""
    misfit = parabola_misfit(line.origin, trial)
    fits = misfit <= _explained(line.origin, trial) / 2 + line.noise
    if not fits or trial.solved or solver.products.gmax < solver.it.gmax / 100:
        return True
    changes, it = solver.constraint_changes(), solver.it
    has_many_new_zeros = changes.new_zeros > 2 * it.most_new_zeros
    # A hinge gains and loses zeros from point to point. If these prove harmless, so will as many.
    if has_many_new_zeros:
        it.most_new_zeros = changes.new_zeros
    return bool(changes.broken) or has_many_new_zeros


def is_another_objective(solver: Solver) -> bool:
    """Whether the evaluation at x, just made, contradicts the state that the run resumed."""
    it, p = solver.it, solver.products
    slack, factor = 1e-3 * max(abs(it.f), abs(p.f)) + it.noise, 2
    if it.estimated:
        slack, factor = slack + abs(it.anchor_f - it.f) + (it.expected_change or 0.0), 30
    if not (abs(p.f - it.f) <= slack and it.gmax / factor <= p.gmax <= it.gmax * factor):
        return True
    changes = solver.constraint_changes()
    if changes.broken:
        return True
    if it.estimated:  # the stored gradient is then no guide to the true one's zeros
        return it.zeros_at_x is not None and changes.zeros > it.zeros_at_x
    return changes.new_zeros > 0


def may_be_a_wrong_gradient(solver: Solver, line: Line, trial: Point) -> bool:
    """Whether f changed by much more or less than the slopes explain.

    Falling f alone proves nothing: a wrong gradient has a zero too, and f may fall all the way
    there.
    """
    origin = line.origin
    misfit = parabola_misfit(origin, trial)
    if not solver.tolerances.automatic or trial.chord:
        return False
    if solver.tolerances.is_small_at_x(solver.it):  # it was tested on the way there
        return False
    if not trial.solved and (solver.it.estimated or misfit <= -10 * trial.step * origin.slope):
        return False
    explained = _explained(origin, trial)
    if misfit > line.most_noise:
        return misfit > (0.01 if trial.solved else 10) * explained
    # A last step is often so short that its misfit could pass for noise.
    could_tell = trial.solved and not solver.it.estimated
    return could_tell and misfit > max(2 * explained, 4 * line.least_noise)


def is_a_wrong_gradient(solver: Solver, line: Line, trial: Point) -> bool:
    """Whether f has the same unexplained slope close to the trial as over the whole step.

    For a true bend it would shrink with the distance, and for noise it would grow.
    """
    if parabola_misfit(line.origin, trial) <= line.most_noise:
        farther = (solver.evaluate(factor * trial.step) for factor in _FARTHER)
        return all(misfit_grows_linearly(line.origin, trial, far) for far in farther)
    near = solver.evaluate(trial.step * (1 - 1 / _CLOSER))
    share = _CLOSER * parabola_excess(near, trial) / parabola_excess(line.origin, trial)
    misfit = parabola_misfit(near, trial)
    # After a slide, f at the origin is an estimate, so the share means nothing.
    fits = misfit > line.most_noise if solver.it.estimated else 1 / 3 < share < 3
    return fits and misfit > 2 * _explained(near, trial)


def misfit_grows_linearly(origin: Point, near: Point, far: Point) -> bool:
    """Whether f has a slope that the gradient lacks: its misfit grows in step with the distance.

    That of noise would not grow, and that of a bend would grow far faster.
    """
    close, distant = (parabola_excess(origin, point) / point.step for point in (near, far))
    return not far.chord and abs(distant - close) < 0.3 * abs(distant)


def scatter(solver: Solver) -> float:
    """By how much f differs between two calls at x, if by more than rounding."""
    f = solver.it.f
    solver.require(1)
    difference = abs(solver.evaluate_x().f - f)
    return difference if difference > 1e3 * solver.precision.eps * abs(f) else 0.0
