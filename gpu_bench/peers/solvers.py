"""Every solver behind one signature. Each stops at max|g| <= gtol, and by no test on f."""

import importlib.util
import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from gpu_bench.measuring.meter import FinishedError, Meter, sides
from gpu_bench.peers import optax_lbfgs
from scalcg_xp import minimize

Tick = Callable[[], None]
Solve = Callable[[Meter, Any, float, Tick], Any]
"""(objective with its bounds, x0, gtol, what to call after each iteration) -> the final x."""

_UNLIMITED = 10**9
_PAIRS = 10


class Solver(NamedTuple):
    name: str
    solve: Solve
    needs: str = "numpy"
    library: str | None = None  # of the arrays that it takes, if not any
    vectors: int = 0  # that it holds at most, roughly

    @property
    def installed(self) -> bool:
        return importlib.util.find_spec(self.needs) is not None

    def run(self, meter: Meter, x0: Any, gtol: float, tick: Tick = lambda: None) -> Any:
        """The final x, or None if the meter or `tick` stopped the solver."""
        with suppress(FinishedError):
            return self.solve(meter, x0, gtol, tick)
        return None


def ours(name: str = "scalcg+", **keywords: Any) -> Solver:
    def solve(meter: Meter, x0: Any, gtol: float, tick: Tick) -> Any:
        def callback(intermediate_result: Any) -> None:
            tick()

        limits: dict[str, Any] = {"gtol": gtol, "maxiter": _UNLIMITED, "bounds": meter.bounds}
        return minimize(meter, x0, jac=True, callback=callback, **limits | keywords).x

    pairs = keywords.get("memory")
    return Solver(name, solve, vectors=12 + 2 * (pairs if isinstance(pairs, int) else 0))


def on_a_tree(shapes: list[tuple[int, ...]], name: str = "scalcg+") -> Solver:
    """Ours, with a flat NumPy x given as a tree of arrays of these shapes."""
    ends = np.cumsum([math.prod(shape) for shape in shapes])[:-1]

    def split(flat: Any) -> dict[int, Any]:
        return dict(enumerate(map(np.reshape, np.split(flat, ends), shapes)))

    def join(tree: dict[int, Any]) -> Any:
        return np.concatenate([tree[k].ravel() for k in range(len(shapes))])

    def solve(meter: Meter, x0: Any, gtol: float, tick: Tick) -> Any:
        def objective(tree: dict[int, Any]) -> tuple[Any, Any]:
            f, g = meter(join(tree))
            return f, split(g)

        return join(minimize(objective, split(x0), jac=True, gtol=gtol, maxiter=_UNLIMITED).x)

    return Solver(name, solve)


def _scipy(method: str, **options: float) -> Solve:
    def solve(meter: Meter, x0: Any, gtol: float, tick: Tick) -> Any:
        import scipy.optimize

        return scipy.optimize.minimize(
            meter,
            x0,
            jac=True,
            method=method,
            bounds=meter.bounds and scipy.optimize.Bounds(*sides(meter.bounds)),
            callback=lambda intermediate_result: tick(),
            options={"gtol": gtol, "maxiter": _UNLIMITED, **options},
        ).x

    return solve


def _cg_descent(**options: Any) -> Solve:
    def solve(meter: Meter, x0: Any, gtol: float, tick: Tick) -> Any:
        import pycgdescent

        def gradient(g: Any, x: Any) -> None:
            meter(x, into=g)

        def callback(info: Any) -> int:
            try:
                if info.it > 0:
                    tick()
            except FinishedError:  # an exception through the C code would leak its work space
                return 0
            return 1

        return pycgdescent.minimize(
            lambda x: float(meter(x)[0]),
            x0.copy(),
            jac=gradient,
            funjac=lambda g, x: float(meter(x, into=g)[0]),
            tol=gtol,
            options=pycgdescent.OptimizeOptions(**options),
            callback=callback,
        ).x

    return solve


def torch_lbfgs(meter: Meter, x0: Any, gtol: float, tick: Tick, pairs: int = _PAIRS) -> Any:
    import torch

    x = x0.clone().requires_grad_()
    optimizer = torch.optim.LBFGS(
        [x],
        max_iter=_UNLIMITED,
        tolerance_grad=gtol,
        tolerance_change=0.0,
        history_size=pairs,
        line_search_fn="strong_wolfe",
    )
    searching = 1

    def closure() -> Any:
        # It has no callback, but its counter shows when a new iteration has begun.
        nonlocal searching
        if optimizer.state[x].get("n_iter", 0) > searching:
            searching += 1
            tick()
        f, x.grad = meter(x.detach())
        return f

    optimizer.step(closure)
    return x.detach()


def _optax(meter: Meter, x0: Any, gtol: float, tick: Tick) -> Any:
    """No meter can sit inside its jitted step, so the benchmarks drive `OptaxLbfgs` themselves."""
    importlib.import_module("optax")


CG_DESCENT = Solver("CG_DESCENT", _cg_descent(), "pycgdescent", "numpy", 20)
CG_DESCENT_PLAIN = Solver("CG_DESCENT memory=0", _cg_descent(memory=0), "pycgdescent", "numpy", 8)
SCIPY_CG = Solver("SciPy CG", _scipy("CG"), "scipy", "numpy", 14)
SCIPY_BFGS = Solver("SciPy BFGS", _scipy("BFGS"), "scipy", "numpy")
_TO_GTOL = {"ftol": 0, "maxfun": _UNLIMITED}
LBFGSB = Solver("SciPy L-BFGS-B", _scipy("L-BFGS-B", **_TO_GTOL), "scipy", "numpy", 40)
LBFGSB_40 = LBFGSB._replace(
    name="L-BFGS-B, 40 pairs", solve=_scipy("L-BFGS-B", **_TO_GTOL, maxcor=40), vectors=100
)
TORCH_LBFGS = Solver("torch LBFGS", torch_lbfgs, "torch", "torch", 30)
OPTAX = Solver(optax_lbfgs.NAME, _optax, "optax", "jax", 50)


def available(*solvers: Solver) -> list[Solver]:
    for solver in solvers:
        if not solver.installed:
            print(f"Leaving out {solver.name}: {solver.needs} is not installed.")
    return [solver for solver in solvers if solver.installed]
