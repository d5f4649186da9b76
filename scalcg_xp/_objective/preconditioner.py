"""The caller's preconditioner, as the vector layer needs it."""

from collections.abc import Callable

from scalcg_xp._arrays import Array
from scalcg_xp._input import Variables
from scalcg_xp._objective.returned import checked_vector


def flat_preconditioner(precond: object, variables: Variables) -> Callable[[Array], Array] | None:
    if precond is None:
        return None
    if not callable(precond):
        raise TypeError(
            f"precond must be a function v -> M v, not {precond!r:.60}. For a matrix, pass "
            "lambda v: M @ v; for a diagonal, pass its square root as x_scale."
        )
    return lambda v: checked_vector(
        variables.call(precond, variables.unflatten(v)), variables, "precond's result"
    )
