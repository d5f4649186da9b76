"""The public entry point."""

from contextlib import ExitStack

from scalcg_xp._basics.jitting import uncompiled
from scalcg_xp._distributed import MpiGroup, ProcessGroup
from scalcg_xp._input import Settings, complete, with_signature_of
from scalcg_xp._reporting import Result
from scalcg_xp._run import Run


@with_signature_of(Settings)
def minimize(settings: Settings, unknown_keywords: list[str]) -> Result:
    """Minimize a smooth function of many variables, perhaps within bounds.

    Args:
        fun: `fun(x, *args)` returns f, or `(f, gradient)` with `jac=True`.
        x0: The start: real or complex, of any shape. It is never changed.
        args: More arguments for `fun` and `jac`.
        method: "scalcg+", "scalcg" (the paper's), "scg", "polak-ribiere",
            "fletcher-reeves", "hestenes-stiefel", "perry" or "hager-zhang".
        jac: True, a function of x, or None for autodiff on torch and JAX and
            finite differences (up to 10000 variables) elsewhere.
        has_aux: `fun` returns `(f, aux)`, or `((f, aux), gradient)` with `jac=True`.
        bounds: `Bounds(lower, upper)`, or any of SciPy's forms. `fun` is never called outside.
        xp, device, dtype: Where and in which precision to compute; by default, as x0.
            `xp` is a module, its name, or "auto" for CuPy if a GPU works and else NumPy.
        kernels: "auto", "portable" (Array API calls only) or "fused" (Numba or CUDA).
        memory: The most restart pairs that "scalcg+" keeps, up to 100. "auto" goes by n and dtype.
            "full" keeps a dense, self-scaled inverse Hessian of n * n numbers instead.
        precond: The metric: "auto", "grid", "kronecker", "graph", "diagonal", "identity", or a
            function v -> M v, with M positive definite and near the inverse Hessian.
        graph: Which rows of x are neighbours, as in a mesh, a crystal or a network: an integer
            array of edges or of cells, or a square sparse matrix. For a tree, a tree of those.
        theta, restart, line_search, first_step, c1, c2: Override the method's choices.
        max_step: The most that any variable may move in one step or trial, in the units of x.
        gtol: Succeed when max|g| <= gtol. With neither this nor grtol, a rule that suits any
            units of f decides; see docs/status.md.
        grtol: Succeed when max|g| <= grtol max|g(x0)|.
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
        constraints, hess, hessp: SciPy's. The first is refused, and the others are not used.

    Returns:
        A result with `x, fun, jac, nit, nfev, njev, nrestart, npairs, precond, status,
        success, message, backend, history, state, aux`.
        `fun`, `jac` and `aux` are what the objective returned at `x`.
    """
    return uncompiled(_minimize)(settings, unknown_keywords)


def _minimize(settings: Settings, unknown_keywords: list[str]) -> Result:
    group = ProcessGroup() if settings.comm is None else MpiGroup(settings.comm)
    with ExitStack() as cleanup:
        with group.together():
            complete(settings, unknown_keywords)
            run = Run(settings, group, cleanup)
            cleanup.callback(run.close)
        return run.execute()
