"""Running the solver's own arithmetic without NumPy's floating-point warnings."""

import contextvars
from collections.abc import Callable
from typing import ParamSpec, Protocol, TypeVar, cast

import numpy as np

_P = ParamSpec("_P")
_R = TypeVar("_R")


class Quiet(Protocol):
    def __call__(
        self, function: Callable[_P, _R], /, *args: _P.args, **kwargs: _P.kwargs
    ) -> _R: ...


def quiet_caller() -> Quiet:
    """Calls a function as under `np.errstate(all="ignore")`, at a fraction of the cost.

    NumPy keeps that setting in a context variable. The calls must not be nested, and the caller's
    own code must stay outside them.
    """
    context = contextvars.copy_context()
    context.run(np.seterr, all="ignore")
    return cast(Quiet, context.run)
