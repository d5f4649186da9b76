"""A pickle names the module of each class and function. These are the names of past releases."""

import sys
from types import ModuleType, SimpleNamespace

from scalcg_xp._checkpoints import State
from scalcg_xp._front.check_gradient import GradientCheck, check_gradient
from scalcg_xp._front.plot import plot_history
from scalcg_xp._front.scipy_method import scipy_method
from scalcg_xp._watching import Backend, IntermediateResult, Result


class _Row(list[float]):
    """Stands in for a named tuple."""

    def __new__(cls, *values: float) -> "_Row":
        row = super().__new__(cls)
        row.extend(values)
        return row


# The parts of a state load as plain data, which `State` then migrates.
_MODULES: dict[str, dict[str, object]] = {
    "_result": {"Result": Result, "Backend": Backend, "IntermediateResult": IntermediateResult},
    "_state": {"State": State, "Header": SimpleNamespace},
    "_algorithm.iterate": {"Iterate": SimpleNamespace},
    "_algorithm.span": {"Pair": _Row},
    "_check_gradient": {"check_gradient": check_gradient, "GradientCheck": GradientCheck},
    "_plot": {"plot_history": plot_history},
    "_scipy_method": {"scipy_method": scipy_method},
}


def register() -> None:
    for name, members in _MODULES.items():
        module = sys.modules[f"scalcg_xp.{name}"] = ModuleType(f"scalcg_xp.{name}")
        vars(module).update(members)
