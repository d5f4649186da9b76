"""Giving up a diagonal metric whose moves f largely cannot see.

That is so with more unknowns than data. Steps in the span of the gradients then go straight to the
solution nearest x0, while the metric's leave an error that a weak penalty hardly pulls back.
`_metrics/learning/flatness.py` has the vectors of this test.
"""

from scalcg_xp._algorithm import audit, recovery
from scalcg_xp._algorithm.solver import Solver
from scalcg_xp._vectors import FlatnessProbe

# A move is suspect if this share of its squares is still unseen after so many evaluations. One to
# four of them clear a problem that the diagonal suits.
_UNSEEN_SHARE, _MOST_PROBES = 0.2, 14
# If more is left after one, a few stiff directions swamp the curvature of any random move, as with
# strongly correlated features. The comparison below would then take all the others for flat.
_MOST_UNSEEN_AT_FIRST = 0.95
# The unseen part is flat if it has under this share of the curvature that it has with other signs.
# On sparse fits it had at most 0.35 with more unknowns than data, and otherwise at least 0.47.
_FLAT_CURVATURE = 1 / 3


def check_if_due(solver: Solver) -> None:
    """If the test is due and finds flat directions, go on from the base with the identity."""
    it = solver.it
    if it.base_f is None or (probe := solver.metric.flatness_probe()) is None:
        return
    # The test takes differences from the stored gradient, which must be of this objective.
    if not solver.has_moved and recovery.restart_if_objective_changed(solver):
        return
    if _stays_unseen(solver, probe) and _is_flat(solver, probe):
        audit.go_back(solver)
        it.has_flat_directions = True
    else:
        solver.metric.put_off_flatness_probe()


def _stays_unseen(solver: Solver, probe: FlatnessProbe) -> bool:
    solver.summed(probe.start)
    for _ in range(_MOST_PROBES):
        if not probe.unseen_share >= _UNSEEN_SHARE:
            return False
        with solver.looking(probe):
            solver.evaluate(1.0)
            solver.summed(probe.take_evaluation)
        if probe.unseen_share > _MOST_UNSEEN_AT_FIRST:
            return False
    return probe.unseen_share >= _UNSEEN_SHARE


def _is_flat(solver: Solver, probe: FlatnessProbe) -> bool:
    """Whether the entries of the unseen part cancel each other in f.

    Entries that the metric merely gives too little weight stay unseen as well, but their curvature
    does not depend on their signs.
    """
    curvatures = []
    for aim in (probe.aim_at_unseen, probe.change_signs):
        solver.summed(aim)
        with solver.looking(probe):
            solver.evaluate(1.0)
            curvatures.append(solver.products.yd)
    as_found, with_other_signs = curvatures
    return abs(as_found) < _FLAT_CURVATURE * with_other_signs
