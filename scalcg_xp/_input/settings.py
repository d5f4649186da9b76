"""The arguments of `minimize`. A field here is the one declaration of an option."""

import os
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from functools import partial
from types import ModuleType
from typing import Any

from scalcg_xp._algorithm import DEFAULT_METHOD, FIRST_STEPS, LINE_SEARCHES, RESTARTS, THETAS
from scalcg_xp._input import checks
from scalcg_xp._kernels import KERNELS


def _by(check: Callable[..., object], **terms: object) -> dict[str, object]:
    return {"check": partial(check, **terms)}


_NUMBER = _by(checks.number)
_NOT_IN_OPTIONS = {"option": False}


@dataclass
class Settings:
    """The fields in `__init__` are the signature; only SciPy's `options` can set the others."""

    fun: Callable[..., Any] = field(metadata=_NOT_IN_OPTIONS)
    x0: Any = field(metadata=_NOT_IN_OPTIONS)
    args: Any = field(default=(), metadata=_NOT_IN_OPTIONS)
    method: str | None = field(default=DEFAULT_METHOD, metadata=_NOT_IN_OPTIONS)
    jac: bool | str | Callable[..., Any] | None = field(default=None, metadata=_NOT_IN_OPTIONS)
    _: KW_ONLY
    has_aux: bool = False
    xp: str | ModuleType | None = None
    device: Any = None
    dtype: Any = None
    kernels: str = field(default="auto", metadata=_by(checks.chosen, choices=KERNELS))
    memory: int | str = field(default="auto", metadata=_by(checks.memory))
    precond: str | Callable[[Any], Any] | None = field(default=None, metadata=_by(checks.precond))
    graph: Any = None
    theta: str | None = field(default=None, metadata=_by(checks.chosen, choices=THETAS))
    restart: str | None = field(default=None, metadata=_by(checks.chosen, choices=RESTARTS))
    line_search: str | None = field(
        default=None, metadata=_by(checks.chosen, choices=LINE_SEARCHES)
    )
    first_step: str | None = field(default=None, metadata=_by(checks.chosen, choices=FIRST_STEPS))
    c1: float | None = field(default=None, metadata=_NUMBER)
    c2: float | None = field(default=None, metadata=_NUMBER)
    max_step: float | None = field(default=None, metadata=_by(checks.length))
    gtol: float | None = field(default=None, metadata=_NUMBER)
    grtol: float | None = field(default=None, metadata=_NUMBER)
    ftol: float | None = field(default=None, metadata=_NUMBER)
    maxiter: float | None = field(default=None, metadata=_by(checks.count))
    maxfev: float | None = field(default=None, metadata=_by(checks.count, at_least=1))
    maxtime: float | None = field(default=None, metadata=_NUMBER)
    callback: Callable[..., object] | None = None
    progress: bool = False
    history: bool = False
    x_scale: Any = None
    state: Any = None  # a `State` or a path, which `_checkpoints` checks
    checkpoint: str | os.PathLike[str] | None = None
    checkpoint_every: float = field(default=60.0, metadata=_NUMBER)
    comm: Any = field(default=None, metadata=_NOT_IN_OPTIONS)
    tol: float | None = field(default=None, metadata=_NOT_IN_OPTIONS)
    options: Mapping[str, Any] | None = field(default=None, metadata=_NOT_IN_OPTIONS)
    bounds: Any = field(default=None, metadata=_NOT_IN_OPTIONS)
    constraints: Any = field(default=None, metadata=_NOT_IN_OPTIONS)
    hess: Any = field(default=None, metadata=_NOT_IN_OPTIONS)
    hessp: Any = field(default=None, metadata=_NOT_IN_OPTIONS)

    disp: bool = field(default=False, init=False)
    norm: float | None = field(default=None, init=False, metadata=_by(checks.norm))
    eps: Any = field(default=None, init=False)
    finite_diff_rel_step: Any = field(default=None, init=False)
    return_all: bool = field(default=False, init=False)
