"""`minimize`'s keywords, checked once."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from numbers import Real
from types import ModuleType
from typing import Any

from scalcg_xp._algorithm.first_steps import FIRST_STEPS
from scalcg_xp._algorithm.methods import DEFAULT_METHOD, LINE_SEARCHES, METHODS, Method
from scalcg_xp._algorithm.restarts import RESTARTS
from scalcg_xp._algorithm.stopping import Stopping
from scalcg_xp._algorithm.thetas import THETAS
from scalcg_xp._arrays import is_array
from scalcg_xp._errors import unknown_name
from scalcg_xp._variables import Variables
from scalcg_xp._vectors.choice import KERNELS

DEFAULT_GTOL = {"float64": 1e-6, "float32": 3e-4}

_SCIPY_METHODS = (
    *("cg", "bfgs", "l-bfgs-b", "newton-cg", "tnc", "nelder-mead", "powell", "slsqp", "cobyla"),
    *("cobyqa", "dogleg", "trust-constr", "trust-ncg", "trust-exact", "trust-krylov"),
)
_PARTS: dict[str, Iterable[str]] = {
    "theta": THETAS,
    "restart": RESTARTS,
    "line_search": LINE_SEARCHES,
    "first_step": FIRST_STEPS,
}


@dataclass
class Settings:
    """The keywords of `minimize`, then those that only SciPy's `options` can set."""

    xp: str | ModuleType | None = None
    device: Any = None
    dtype: Any = None
    kernels: str = "auto"
    theta: str | None = None
    restart: str | None = None
    line_search: str | None = None
    first_step: str | None = None
    c1: float | None = None
    c2: float | None = None
    gtol: float | None = None
    grtol: float | None = None
    ftol: float | None = None
    maxiter: float | None = None
    maxfev: float | None = None
    maxtime: float | None = None
    callback: Callable[..., object] | None = None
    progress: bool = False
    history: bool = False
    x_scale: Any = None
    state: Any = None
    checkpoint: Any = None
    checkpoint_every: float = 60.0

    disp: bool = False
    norm: float | None = None
    return_all: bool = False

    def __post_init__(self) -> None:
        self.kernels = _chosen("kernels", self.kernels, KERNELS)
        for name in ("c1", "c2", "gtol", "grtol", "ftol", "maxtime", "checkpoint_every"):
            setattr(self, name, _number(name, getattr(self, name)))
        self.maxiter = _count("maxiter", self.maxiter, at_least=0)
        self.maxfev = _count("maxfev", self.maxfev, at_least=1)
        if self.norm not in (None, 2, math.inf):
            raise ValueError(f"norm must be 2 or inf, not {self.norm!r}.")

    def method(self, name: str) -> Method:
        overrides: dict[str, Any] = {
            part: _chosen(part, getattr(self, part), choices)
            for part, choices in _PARTS.items()
            if getattr(self, part) is not None
        }
        overrides |= {c: getattr(self, c) for c in ("c1", "c2") if getattr(self, c) is not None}
        if self.norm is not None:
            overrides["two_norm"] = self.norm == 2
        method = replace(METHODS[name], **overrides)
        if not 0 < method.c1 <= method.c2 < 1:
            raise ValueError(
                f"The Wolfe conditions need 0 < c1 <= c2 < 1, not c1 = {method.c1} and "
                f"c2 = {method.c2}."
            )
        return method

    def stopping(self, method: Method, variables: Variables, total_n: int) -> Stopping:
        gtol = self.gtol
        if gtol is None:
            # Next to grtol, a default would end a problem of small scale too soon.
            gtol = 0.0 if self.grtol else DEFAULT_GTOL[variables.precision]
        # Small real and imaginary parts must mean a small modulus.
        margin = math.sqrt(0.5) if variables.is_complex else 1.0
        return Stopping(
            gtol=gtol * margin,
            grtol=(self.grtol or 0.0) * margin,
            ftol=self.ftol or 0.0,
            maxiter=max(10_000, 200 * total_n) if self.maxiter is None else self.maxiter,
            two_norm=method.two_norm,
        )


def method_name(method: object) -> str:
    if method is None:
        return DEFAULT_METHOD
    if isinstance(method, str) and method.lower() in _SCIPY_METHODS:
        raise ValueError(
            f"method={method!r} is SciPy's. Leave method out to use {DEFAULT_METHOD!r}, which "
            "takes the place of CG and L-BFGS-B on smooth problems without bounds."
        )
    return _chosen("method", method, METHODS)


def _chosen(kind: str, value: object, choices: Iterable[str]) -> str:
    name = str(value).lower().replace("_", "-")
    if name not in choices:
        raise ValueError(unknown_name(kind, value, choices))
    return name


def _number(name: str, value: Any) -> float | None:
    if value is None:
        return None
    if isinstance(value, bool) or not (
        isinstance(value, Real) or (is_array(value) and not value.ndim)
    ):
        raise TypeError(f"{name} must be a number, not {value!r:.60}.")
    if not float(value) >= 0:
        raise ValueError(f"{name} must be zero or more, not {value}.")
    return float(value)


def _count(name: str, value: object, at_least: int) -> float | None:
    count = _number(name, value)
    if count is not None and (count < at_least or not (count.is_integer() or count == math.inf)):
        raise ValueError(f"{name} must be a whole number, {at_least} or more, not {value}.")
    return count
