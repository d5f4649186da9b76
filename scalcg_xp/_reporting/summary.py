"""From the algorithm's `Termination` to the fields of the result."""

from typing import Any

from scalcg_xp._algorithm import Termination, Tolerances
from scalcg_xp._basics.status import SUCCESSES, Status
from scalcg_xp._distributed import ProcessGroup
from scalcg_xp._input import Variables
from scalcg_xp._objective import Objective
from scalcg_xp._reporting import messages
from scalcg_xp._vectors import Metric


def summarize(
    termination: Termination,
    tolerances: Tolerances,
    variables: Variables,
    objective: Objective,
    group: ProcessGroup,
    metric: Metric,
) -> dict[str, Any]:
    """The result's verdict and counts."""
    it, status = termination.it, termination.status
    message = messages.describe(termination, tolerances, variables.precision)
    # A gradient that we estimated ourselves cannot be the caller's mistake.
    if termination.too_coarse or (status is Status.BAD_GRADIENT and objective.gradient_error):
        status, message = Status.STALLED, messages.INACCURATE_DIFFERENCES
    if metric.runs_user_code and status in (Status.STALLED, Status.MAXITER):
        message += messages.SUSPECT_PRECOND
    if it.has_flat_directions:
        message += messages.FLAT_DIRECTIONS
    elif metric.has_given_up:
        message += messages.LEFT_THE_CONSTRAINT
    elif it.base_f is not None and status is Status.BAD_GRADIENT:
        message += " If you project the gradient, pass precond='identity'."
    if metric.leaves_span and status in (Status.MAXITER, Status.MAXFEV, Status.MAXTIME):
        message += messages.STOPPED_IN_A_METRIC
    return {
        "precond": metric.name,
        "message": message + group.attribution(status) + variables.remark,
        "success": status in SUCCESSES,
        "status": status,
        "fun": termination.f,
        "nit": it.nit,
        "nfev": objective.nfev,
        "njev": objective.njev,
        "nrestart": it.nrestart,
        "npairs": it.most_pairs,
    }
