"""The caller's preconditioner, as the vector layer needs it."""

from collections.abc import Callable

from scalcg_xp._basics.arrays import Array
from scalcg_xp._input import Variables
from scalcg_xp._objective.returned import checked_vector


def flat_preconditioner(precond: object, variables: Variables) -> Callable[[Array], Array] | None:
    if not callable(precond):
        return None
    return lambda v: checked_vector(
        variables.call(precond, variables.unflatten(v)), variables, "precond's result"
    )
