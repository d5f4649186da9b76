"""The last step of the default rule: a line search from x that finds nothing to gain.

It is the search of the next iteration, so it costs nothing if the run does go on. If not, x stays,
and with it a gradient that is known to be small.
"""

from scalcg_xp._algorithm.line_search.conditions import Line, Point
from scalcg_xp._algorithm.solver import Solver
from scalcg_xp._algorithm.state import Provenance


def is_pending(solver: Solver) -> bool:
    """Whether x has a small gradient, and the default rule waits for a search from there."""
    it, tolerances = solver.it, solver.tolerances
    if solver.provenance is not Provenance.EVALUATED:
        return False
    return tolerances.automatic and it.free_gmax > 0 and tolerances.is_small_at_x(it)


def is_given_by_trial(solver: Solver, line: Line, trial: Point) -> bool:
    """Whether the parabola through x and this first trial saves the rest of the search."""
    at_origin, at_trial = trial.chord or (line.origin.slope, trial.slope)
    gain = line.gain_to(trial)
    if at_trial > at_origin:
        to_the_bottom = trial.step * at_origin / (at_origin - at_trial)
        gain = max(gain, -at_origin * to_the_bottom / 2)
    elif not trial.chord:  # the line may go on falling, unless bounds have stopped it
        return False
    return trial.finite and _stays_level(solver, gain)


def is_given_by_search(solver: Solver, line: Line, end: Point) -> bool:
    return _stays_level(solver, line.gain_to(end))


def is_given_by_failure(solver: Solver, line: Line, lowest: Point) -> bool:
    """Whether a search from x has failed without a gain. Further ones would only meet rounding."""
    gain = solver.it.f - lowest.f - line.noise
    return is_pending(solver) and gain <= solver.tolerances.negligible_gain(solver.it)


def _stays_level(solver: Solver, gain: float) -> bool:
    it, tolerances = solver.it, solver.tolerances
    if not (is_pending(solver) and tolerances.is_level(it)):
        return False
    return it.level_gain + gain <= 2 * tolerances.negligible_gain(it)
