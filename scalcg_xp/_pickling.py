"""The module paths that pickles name. This module must never move.

A pickle stores each class and function as a module path and a name. Public ones give `scalcg_xp`
as their module, and those that a result holds give this one, so their files are free to move.
"""

import sys
from types import ModuleType, SimpleNamespace
from typing import Any

from scalcg_xp import problems
from scalcg_xp._basics.backend import get_backend
from scalcg_xp._basics.bounds import Bounds
from scalcg_xp._basics.status import Status
from scalcg_xp._checkpoints import State
from scalcg_xp._frontends.check_gradient import GradientCheck, check_gradient
from scalcg_xp._frontends.plot import plot_history
from scalcg_xp._frontends.scipy_method import scipy_method
from scalcg_xp._minimize import minimize
from scalcg_xp._reporting import Backend, IntermediateResult, Result


class _Row(list[float]):
    """Stands in for a named tuple."""

    def __new__(cls, *values: float) -> "_Row":
        row = super().__new__(cls)
        row.extend(values)
        return row


def _by_name(*members: Any) -> dict[str, object]:
    return {member.__name__: member for member in members}


_PERMANENT: dict[str, list[Any]] = {
    "scalcg_xp": [
        *(Bounds, State, Status),
        *(check_gradient, get_backend, minimize, plot_history, scipy_method),
    ],
    "scalcg_xp.problems": [problems.get, problems.names],
    __name__: [Backend, GradientCheck, IntermediateResult, Result],
}

# Two releases pickled the paths of their files. This list is complete, and never needs to grow.
_RELEASED: dict[str, dict[str, object]] = {
    "_backend": _by_name(get_backend),
    "_minimize": _by_name(minimize),
    "_status": _by_name(Status),
    "problems._catalog": _by_name(problems.get, problems.names),
    # Release 4532ed2. The parts of its state load as plain data, which `State` then migrates.
    "_result": _by_name(Result, Backend, IntermediateResult),
    "_state": {"State": State, "Header": SimpleNamespace},
    "_algorithm.iterate": {"Iterate": SimpleNamespace},
    "_algorithm.span": {"Pair": _Row},
    "_check_gradient": _by_name(check_gradient, GradientCheck),
    "_plot": _by_name(plot_history),
    "_scipy_method": _by_name(scipy_method),
    # Release 41eb725. Python imports a module's package first, so the packages are listed too.
    "_bounds": _by_name(Bounds),
    "_checkpoints.state": _by_name(State),
    "_watching": {},
    "_watching.result": _by_name(Result, Backend, IntermediateResult),
    "_front": {},
    "_front.check_gradient": _by_name(check_gradient, GradientCheck),
    "_front.plot": _by_name(plot_history),
    "_front.scipy_method": _by_name(scipy_method),
}


def register() -> None:
    for path, members in _PERMANENT.items():
        for member in members:
            member.__module__ = path
    for name, named in _RELEASED.items():
        path = f"scalcg_xp.{name}"
        vars(sys.modules.setdefault(path, ModuleType(path))).update(named)
