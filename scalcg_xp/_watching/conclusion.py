"""From the way the algorithm ended to what the result says."""

from typing import Any

from scalcg_xp._algorithm import Ending, Stopping
from scalcg_xp._input import Variables
from scalcg_xp._objective import Objective
from scalcg_xp._ranks import Team
from scalcg_xp._status import SUCCESSES, Status
from scalcg_xp._watching.messages import INACCURATE_DIFFERENCES, describe, describe_unresolved


def conclude(
    ending: Ending, stopping: Stopping, variables: Variables, objective: Objective, team: Team
) -> dict[str, Any]:
    """The result's verdict and counts."""
    it, status = ending.it, ending.status
    message = describe(ending, stopping, variables.precision)
    # Either of the automatic tolerances shows that differences could have seen a slope.
    needed = max(stopping.gtol, stopping.grtol * it.gmax0)
    if status is Status.CONVERGED and objective.resolution > needed and not ending.at_limit:
        status, message = Status.STALLED, describe_unresolved(objective.resolution, needed)
    elif status is Status.BAD_GRADIENT and objective.calls_per_evaluation > 1:
        status, message = Status.STALLED, INACCURATE_DIFFERENCES
    return {
        "message": message + team.blame(status),
        "success": status in SUCCESSES,
        "status": status,
        "fun": ending.f,
        "nit": it.nit,
        "nfev": objective.nfev,
        "njev": objective.njev,
        "nrestart": it.nrestart,
        "npairs": it.most_pairs,
    }
