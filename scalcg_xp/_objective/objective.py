"""The caller's function as the vector layer needs it: flat, with a gradient, and counted."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np

from scalcg_xp._algorithm import RESERVED_EVALUATIONS
from scalcg_xp._basics.arrays import Array, copied, library_name, to_host
from scalcg_xp._input import TreeVariables, Variables
from scalcg_xp._objective.autodiff import AUTODIFF
from scalcg_xp._objective.differences import (
    MOST_VARIABLES,
    Differences,
    DifferenceState,
    GradientError,
    StepRule,
)
from scalcg_xp._objective.returned import (
    checked_flat_result,
    checked_pair,
    checked_scalar,
    checked_value,
    checked_vector,
    split_aux,
)
from scalcg_xp._vectors import Box

_DIFFERENCE_NAMES = ("2-point", "3-point", "cs")

Steps: TypeAlias = tuple[object, object]
"""SciPy's absolute and relative steps for differences."""


class Objective:
    def __init__(
        self,
        fun: Callable[..., Any],
        args: object,
        jac: object,
        variables: Variables,
        scale: Array | None = None,
        maxfev: float | None = None,
        box: Box | None = None,
        steps: Steps = (None, None),
        has_aux: bool = False,
    ) -> None:
        if not callable(fun):
            raise TypeError(f"fun must be a function of x, not {fun!r:.60}.")
        self._fun = fun
        self._args = args if isinstance(args, tuple) else (args,)
        self._variables = variables
        self.maxfev = maxfev or math.inf
        self.nfev = self.njev = 0
        self.running = False
        self.saved_differences: DifferenceState | None = None
        self.gradient_error: GradientError | None = None  # of the latest, if it is from differences
        # What `fun` returned beside f: at the latest evaluation, and at the last one that became x.
        self.has_aux = has_aux
        self.aux: Any = None
        self.aux_at_x: Any = None
        self._both = self._with_gradient(jac)
        # The commonest case needs no reshaping on the way in or out.
        self._direct = jac is True and variables.is_numpy_vector and not has_aux
        self._differences = None if self._both else self._build_differences(scale, box, steps)

    @property
    def calls_per_evaluation(self) -> int:
        return self._differences.least_calls if self._differences else 1

    def can_refine(self) -> bool:
        return self._differences is not None and self._differences.can_refine()

    def refine(self, fully: bool) -> bool:
        return self._differences is not None and self._differences.refine(fully)

    @property
    def estimates_gradient(self) -> bool:
        return self._differences is not None

    def save_differences(self) -> None:
        """Keep what the differences have found up to this iteration, for a checkpoint."""
        if self._differences:
            self.saved_differences = self._differences.state

    def resume(self, nfev: int, njev: int, state: DifferenceState | None) -> None:
        self.nfev, self.njev = nfev, njev
        if self._differences:
            self.saved_differences = self._differences.state = state

    def evaluations_left(self) -> float:
        return (self.maxfev - self.nfev) / self.calls_per_evaluation

    def __call__(self, flat: Array) -> tuple[Array | float, Array]:
        self.running = True
        try:
            self.njev += 1
            if self._direct:
                self.nfev += 1
                return checked_flat_result(self._fun(flat, *self._args), self._variables)
            if self._differences:
                return self._by_differences(self._differences, flat)
            assert self._both
            f, g = self._both(flat)
            return checked_value(f, self._variables), g
        finally:
            self.running = False

    def _call(self, x: Array) -> Any:
        self.nfev += 1
        return self._fun(x, *self._args)

    def _without_aux(self, returned: Any) -> Any:
        if self.has_aux:
            returned, self.aux = split_aux(returned)
        return returned

    def _with_gradient(self, jac: object) -> Callable[[Array], tuple[Any, Any]] | None:
        """From flat x to f and the flat gradient; None if that takes finite differences."""
        variables = self._variables
        call, unflatten = variables.call, variables.unflatten

        def checked(f: Any, g: Any) -> tuple[Any, Array]:
            if self.has_aux and callable(jac) and type(g) is tuple and len(g) == 2:
                with suppress(TypeError, ValueError):  # `grad` with has_aux returns (g, aux)
                    return self._without_aux(f), checked_vector(g[0], variables)
            return self._without_aux(f), checked_vector(g, variables)

        if callable(jac):
            # fun gets a copy, since it may change its argument before jac sees it.
            return lambda flat: checked(
                call(self._call, unflatten(copied(variables.xp, flat))),
                call(jac, unflatten(flat), *self._args),
            )
        if isinstance(jac, (bool, np.bool_, int)) and jac:
            return lambda flat: checked(
                *checked_pair(call(self._call, unflatten(flat)), self.has_aux)
            )
        if isinstance(jac, str) and jac in _DIFFERENCE_NAMES:
            return None
        if jac is not None and jac is not False:
            raise TypeError(
                "jac must be True (fun returns f and the gradient), a function of x, or None, "
                f"not {jac!r:.60}."
            )
        if not (autodiff := AUTODIFF.get(library_name(variables.xp))):
            return None
        is_tree = isinstance(variables, TreeVariables)  # it is differentiated as its flat vector

        def with_aux(x: Array) -> tuple[Any, Any]:
            returned = self._call(unflatten(x) if is_tree else x)
            f, aux = split_aux(returned) if self.has_aux else (returned, None)
            return checked_scalar(f), aux

        differentiated = autodiff(with_aux)

        def both(flat: Array) -> tuple[Any, Array]:
            f, self.aux, g = (
                differentiated(flat) if is_tree else call(differentiated, unflatten(flat))
            )
            return f, g if is_tree else checked_vector(g, variables)

        return both

    def _build_differences(self, scale: Array | None, box: Box | None, steps: Steps) -> Differences:
        variables = self._variables
        if variables.n > MOST_VARIABLES:
            raise ValueError(
                f"Without a gradient, each step would take over {variables.n} calls of fun, so "
                f"finite differences stop at {MOST_VARIABLES} variables. Return (f, gradient) and "
                "pass jac=True, or write fun in torch or JAX, which differentiate it."
            )

        def value(point: Array, is_centre: bool) -> float:
            f = variables.call(self._call, variables.unflatten(variables.real(point)))
            if self.has_aux:
                f = self._without_aux(f) if is_centre else split_aux(f)[0]
            return float(checked_value(f, variables))

        typical = np.ones(variables.n) if scale is None else to_host(scale)
        given = (
            None if step is None else to_host(variables.flat_sizes(step, name)).astype(float)
            for name, step in zip(("eps", "finite_diff_rel_step"), steps, strict=True)
        )
        sides = box.map(to_host) if box else Box(-math.inf, math.inf)
        return Differences(value, StepRule(typical, *given), sides)

    def _by_differences(self, differences: Differences, flat: Array) -> tuple[float, Array]:
        held_back = RESERVED_EVALUATIONS * (self._variables.n + 1)
        spare = self.maxfev - self.nfev - differences.least_calls - held_back
        f, gradient, self.gradient_error = differences(to_host(flat), spare)
        with np.errstate(all="ignore"):
            return f, self._variables.real(gradient)
