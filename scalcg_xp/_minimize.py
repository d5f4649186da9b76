"""The public entry point."""

import os
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from types import ModuleType
from typing import Any

from scalcg_xp._mpi import Ranks
from scalcg_xp._result import Result
from scalcg_xp._run import Run
from scalcg_xp._scipy_options import OPTION_NAMES, build_settings
from scalcg_xp._state import State
from scalcg_xp._team import Team


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    method: str | None = "scalcg+",
    jac: bool | str | Callable[..., Any] | None = None,
    *,
    xp: str | ModuleType | None = None,
    device: Any = None,
    dtype: Any = None,
    kernels: str = "auto",
    theta: str | None = None,
    restart: str | None = None,
    line_search: str | None = None,
    first_step: str | None = None,
    c1: float | None = None,
    c2: float | None = None,
    gtol: float | None = None,
    grtol: float | None = None,
    ftol: float | None = None,
    maxiter: float | None = None,
    maxfev: float | None = None,
    maxtime: float | None = None,
    callback: Callable[..., object] | None = None,
    progress: bool = False,
    history: bool = False,
    x_scale: Any = None,
    state: State | str | os.PathLike[str] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float = 60.0,
    comm: Any = None,
    tol: float | None = None,
    options: Mapping[str, Any] | None = None,
    **scipy_keywords: Any,
) -> Result:
    """Minimize a smooth function of many variables, without constraints.

    Args:
        fun: `fun(x, *args)` returns f, or `(f, gradient)` with `jac=True`.
        x0: The start: real or complex, of any shape. It is never changed.
        args: More arguments for `fun` and `jac`.
        method: "scalcg+", "scalcg" (the paper's), "scg", "polak-ribiere",
            "fletcher-reeves", "hestenes-stiefel", "perry" or "hager-zhang".
        jac: True, a function of x, or None for autodiff on torch and JAX and
            central differences (up to 10000 variables) elsewhere.
        xp, device, dtype: Where and in which precision to compute; by default, as x0.
            `xp` is a module, its name, or "auto" for CuPy if a GPU works and else NumPy.
        kernels: "auto", "portable" (Array API calls only) or "fused" (Numba or CUDA).
        theta, restart, line_search, first_step, c1, c2: Override the method's choices.
        gtol: Succeed when max|g| <= gtol. Default: 1e-6 in float64, 3e-4 in float32.
        grtol: Succeed when max|g| <= grtol max|g(x0)|. It turns the default gtol off.
        ftol: Succeed when a step's expected change in f is at most ftol |f|.
        maxiter, maxfev: Limits on the whole run, resumed parts included.
        maxtime: A limit on this call, in seconds.
        callback: `callback(x)` or `callback(intermediate_result)`, after each iteration.
            It may raise StopIteration to end the run.
        progress: Show a progress bar.
        history: Keep each iteration's scalars in `res.history`.
        x_scale: The typical sizes of the variables: a diagonal preconditioner.
        state: `res.state`, or the path of a checkpoint, to resume from.
        checkpoint: A file to write every `checkpoint_every` seconds and however the run
            ends. If it exists and `state` is not given, the run resumes from it.
        comm: An mpi4py communicator. `x0` and the gradient are then this rank's slices,
            and f is this rank's share.
        tol, options: SciPy's spellings of the above.

    Returns:
        A result with `x, fun, jac, nit, nfev, njev, nrestart, status, success, message,
        backend, history, state`. `fun` and `jac` are what the objective returned at `x`.
    """
    keywords = {name: value for name, value in locals().items() if name in OPTION_NAMES}
    team = Team() if comm is None else Ranks(comm)
    with ExitStack() as cleanup:
        with team.together():
            settings = build_settings(keywords, tol, options, scipy_keywords)
            run = Run(fun, x0, args, method, jac, settings, team, cleanup)
        return run.execute()
