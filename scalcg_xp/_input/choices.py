"""From the settings to the algorithm's terms: a method, and when to stop."""

import math
from dataclasses import replace

import numpy as np

from scalcg_xp._algorithm import DEFAULT_METHOD, METHODS, Method, Tolerances
from scalcg_xp._input.checks import chosen
from scalcg_xp._input.memory_size import automatic_memory
from scalcg_xp._input.settings import Settings
from scalcg_xp._input.variables import Variables

# The default rule's bounds on max|g|: absolute, and relative to x0. 1e-6 is the paper's, and 3e-4
# is about the square root of float32's eps.
_DEFAULT_TOLERANCES = {"float64": (1e-6, 1e-4), "float32": (3e-4, 1e-3)}
# The share of the whole decrease that it takes for no gain. Its root is about the error left in x.
_NO_GAIN = {"float64": 1e-8, "float32": 1e-6}
# A gradient below this is near the end of the range: for its square in float64, and for itself in
# float32, whose products are taken in parts.
_UNDERFLOW = {"float64": 1e-150, "float32": 1e-30}
_PARTS = ("theta", "restart", "line_search", "first_step", "c1", "c2")
_SCIPY_METHODS = (
    *("cg", "bfgs", "l-bfgs-b", "newton-cg", "tnc", "nelder-mead", "powell", "slsqp", "cobyla"),
    *("cobyqa", "dogleg", "trust-constr", "trust-ncg", "trust-exact", "trust-krylov"),
)


def choose_method(settings: Settings) -> Method:
    overrides = {part: value for part in _PARTS if (value := getattr(settings, part)) is not None}
    if settings.norm is not None:
        overrides["two_norm"] = settings.norm == 2
    method = replace(METHODS[_method_name(settings.method)], **overrides)
    if not 0 < method.c1 <= method.c2 < 1:
        raise ValueError(
            f"The Wolfe conditions need 0 < c1 <= c2 < 1, not c1 = {method.c1} and "
            f"c2 = {method.c2}."
        )
    if method.restart == "angle" or method.first_step != "unit":
        # These need the length of a direction, which only the paper's one pair gives.
        method = replace(method, has_memory=False)
    if not method.has_memory:
        return _without_memory(method, settings)
    if settings.memory == "full" and (settings.precond is not None or settings.theta):
        raise ValueError("memory='full' takes the place of precond and theta: leave one out.")
    has_graph = settings.graph is not None
    if settings.memory == "full" and has_graph:
        raise ValueError("memory='full' has no use for a graph: leave one of the two out.")
    precond = "caller" if callable(settings.precond) else settings.precond
    if precond and settings.theta and (precond == "identity") == (settings.theta == "diagonal"):
        raise ValueError("precond takes the place of theta: leave one of the two out.")
    named = "diagonal" if settings.theta == "diagonal" else "identity" if settings.theta else None
    # With memory=0 the caller asks for the fewest vectors.
    learned = "auto" if settings.memory or has_graph else "diagonal"
    return replace(method, metric=precond or named or learned)


def _without_memory(method: Method, settings: Settings) -> Method:
    asked = {
        "precond": settings.precond not in (None, "identity"),
        "graph": settings.graph is not None,
        "theta='diagonal'": settings.theta == "diagonal",
        # SciPy's spelling has always been accepted by every method.
        "memory": settings.memory not in ("auto", method.pairs)
        and "maxcor" not in (settings.options or {}),
    }
    for option in filter(asked.__getitem__, asked):
        culprit = f"method={method.name!r}"
        if method.name == DEFAULT_METHOD:
            culprit = "restart='angle', or a first_step other than 'unit',"
        raise ValueError(
            f"{option} needs the memory of {DEFAULT_METHOD!r}, but {culprit} keeps at most the "
            "paper's one pair. Leave one of the two out."
        )
    return method


def sized(
    method: Method,
    settings: Settings,
    precision: str,
    total_n: int,
    room: float = math.inf,
    on_device: bool = False,
) -> Method:
    """The method with its number of pairs, and without a diagonal that has no room."""
    if not method.has_memory:
        return method
    if settings.memory == "full":
        return replace(method, pairs=0, metric="full", dense_size=total_n)
    if isinstance(settings.memory, int):
        return replace(method, pairs=settings.memory)
    learns = method.metric not in ("identity", "caller")
    pairs, has_room = automatic_memory(total_n, precision, learns, room, on_device)
    if method.metric == "auto" and not has_room:
        return replace(method, pairs=pairs, metric="identity")
    return replace(method, pairs=pairs)


def _method_name(method: object) -> str:
    if method is None:
        return DEFAULT_METHOD
    if isinstance(method, str) and method.lower() in _SCIPY_METHODS:
        raise ValueError(
            f"method={method!r} is SciPy's. Leave method out to use {DEFAULT_METHOD!r}, which "
            "takes the place of CG and L-BFGS-B on smooth problems."
        )
    return chosen("method", method, METHODS)


def choose_tolerances(
    settings: Settings, method: Method, variables: Variables, total_n: int
) -> Tolerances:
    automatic = settings.gtol is None and not settings.grtol
    gtol, grtol = settings.gtol or 0.0, settings.grtol or 0.0
    if automatic:
        gtol, grtol = _DEFAULT_TOLERANCES[variables.precision]
    margin = variables.share_of_modulus
    return Tolerances(
        gtol=gtol * margin,
        grtol=grtol * margin,
        ftol=settings.ftol or 0.0,
        maxiter=max(10_000, 200 * total_n) if settings.maxiter is None else settings.maxiter,
        two_norm=method.two_norm,
        automatic=automatic,
        no_gain=_NO_GAIN[variables.precision],
        eps=float(np.finfo(variables.precision).eps),
        underflow=_UNDERFLOW[variables.precision],
    )
