"""Peak memory in vectors, and how time grows with n.

The peak is that of NumPy's allocations. x0 is not counted; the gradient that the objective
returns and the result are. The objective, a diagonal quadratic, allocates nothing else. Torsion
then shows what the grid metric adds.
"""

import argparse
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from gpu_bench.measuring.meter import Meter
from gpu_bench.output.tables import print_machine, print_table, size
from scalcg_xp import minimize, problems

_LONGEST = 100  # iterations on torsion, which are enough for any peak


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--n", type=size, nargs="+", default=[10**6, 10**7], help="1e8 takes 8 GB")
    parser.add_argument("--iterations", type=int, default=30)


def run(arguments: argparse.Namespace) -> None:
    print_machine()
    rows = []
    for kernels in ("fused", "portable"):
        plain = {"kernels": kernels, "precond": "identity"}
        peak_vectors(1000, arguments.iterations, **plain)  # compiles
        for n in arguments.n:
            peak = peak_vectors(n, arguments.iterations, **plain)
            seconds = _own_seconds(n, arguments.iterations, **plain)
            rows.append(
                [kernels, f"{n:.0e}", peak, peak * n * 8 / 1e9, 1e3 * seconds, 1e9 * seconds / n]
            )
    header = ["kernels", "n", "peak, vectors", "peak, GB", "ms per iteration", "ns per variable"]
    print_table("scalcg+ without a metric, on NumPy in float64; set-up included", header, rows)
    header = ["precond", "evaluations", "pairs kept", "peak, vectors"]
    n = min(arguments.n)
    print_table(f"Torsion at n = {n:.0e}", header, (_torsion(n, k) for k in ("diagonal", "auto")))


def _torsion(n: int, precond: str) -> list[object]:
    problem = problems.get("torsion", n)
    solve = partial(minimize, problem, problem.x0, jac=True, precond=precond, maxiter=_LONGEST)
    solve()  # imports and compiles
    peak, result = _traced(solve, problem.x0)
    return [result.precond, result.nfev, result.npairs, peak]


def _quadratic(n: int) -> tuple[Meter, Any]:
    curvature = np.linspace(1e-4, 1, n)

    def objective(x: Any) -> tuple[Any, Any]:
        g = curvature * x
        return np.einsum("i,i", g, x) / 2, g

    return Meter(objective), np.ones(n)


def peak_vectors(n: int, iterations: int, **keywords: Any) -> float:
    objective, x0 = _quadratic(n)
    solve = partial(minimize, objective, x0, jac=True, gtol=0, maxiter=iterations, **keywords)
    return _traced(solve, x0)[0]


def _traced(solve: Callable[[], Any], x0: Any) -> tuple[float, Any]:
    tracemalloc.start()
    try:
        result = solve()
        return float(tracemalloc.get_traced_memory()[1] / x0.nbytes), result
    finally:
        tracemalloc.stop()


def _own_seconds(n: int, iterations: int, **keywords: Any) -> float:
    meter, x0 = _quadratic(n)
    started = time.perf_counter()
    nit = minimize(meter, x0, jac=True, gtol=0, maxiter=iterations, **keywords).nit
    return (time.perf_counter() - started - meter.seconds) / nit
