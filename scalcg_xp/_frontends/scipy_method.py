"""scalcg_xp as a custom method of `scipy.optimize.minimize`."""

import difflib
import warnings
from collections.abc import Callable
from typing import Any

from scalcg_xp._basics.status import Status
from scalcg_xp._input import OPTION_NAMES, OnFlatRows
from scalcg_xp._minimize import minimize
from scalcg_xp._reporting import wants_result

_KEYWORDS = ("method", "jac", "bounds", "constraints", "tol")
# Clients such as BoTorch tell a limit from a failure by L-BFGS-B's words.
_LIMITS = {
    Status.MAXITER: " STOP: TOTAL NO. OF ITERATIONS REACHED LIMIT",
    Status.MAXFEV: " STOP: TOTAL NO. OF F,G EVALUATIONS EXCEEDS LIMIT",
}


def scipy_method(fun: Callable[..., Any], x0: Any, args: Any = (), **keywords: Any) -> Any:
    """Pass this as `method=` to `scipy.optimize.minimize`, or to `basinhopping`'s minimizer.

    SciPy's `options` may hold the keywords of `scalcg_xp.minimize`, and `method` too.
    Returns a `scipy.optimize.OptimizeResult`.
    """
    from scipy.optimize import OptimizeResult, OptimizeWarning

    # Libraries pass these to every method, whether their user asked or not.
    keywords = {name: keywords[name] for name in keywords if name not in ("hess", "hessp")}
    direct = {name: keywords.pop(name) for name in _KEYWORDS if name in keywords}
    options = {name: keywords.pop(name) for name in OPTION_NAMES if name in keywords}
    if options.get("graph") is not None:  # SciPy takes only a flat x0
        options["graph"] = OnFlatRows(options["graph"])
    callback: Any = options.get("callback")
    if wants_result(callback):
        options["callback"] = lambda intermediate_result: callback(
            intermediate_result=OptimizeResult(intermediate_result)
        )
    # SciPy asks methods to tolerate keywords that it may add. A near miss is a typing error.
    for name in keywords:
        for guess in difflib.get_close_matches(name, OPTION_NAMES, n=1, cutoff=0.75):
            message = f"Ignoring the unknown option {name!r}. Did you mean {guess!r}?"
            warnings.warn(message, OptimizeWarning, stacklevel=3)
    result = OptimizeResult(minimize(fun, x0, args, options=options, **direct))
    if result.success:  # callers test for 0
        result.status = Status.CONVERGED
    result.message += _LIMITS.get(result.status, "")
    return result
