"""Wall time to the same f on torsion, objective included.

At large n, a test on max|g| stops solvers at quite different f. So each is stopped at its
first evaluation within a relative gap of the exact minimum, which a sine transform gives. With
bounds there is no formula, so a much longer run finds it first.
"""

import argparse
import importlib.util
import math
import time
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from gpu_bench import optax_peer, plots, solvers
from gpu_bench.arrays import timed_problem
from gpu_bench.meter import Meter, Objective
from gpu_bench.solvers import Solver
from gpu_bench.tables import print_machine, print_table, size
from scalcg_xp import minimize

_BUDGET = 20_000


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--backend", choices=("numpy", "torch", "jax"), default="numpy")
    parser.add_argument("--n", type=size, default=10**6, help="rounded to a square")
    parser.add_argument("--bounded", action="store_true", help="with MINPACK-2's bounds, on NumPy")
    parser.add_argument("--gap", type=float, default=1e-6, help="stop at f - f* <= gap |f*|")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw the times")


def torsion_minimum(side: int) -> float:
    """-b'A^-1 b / 2, in the eigenvectors of the five-point Laplacian."""
    angle = np.pi * np.arange(1, side + 1, 2) / (side + 1)  # the even modes carry no load
    load = 2 / (side + 1) / np.tan(angle / 2) ** 2
    eigenvalue = 4 * np.sin(angle / 2) ** 2
    modes = np.outer(load, load) / np.add.outer(eigenvalue, eigenvalue)
    return float(-((5 / (side + 1) ** 2) ** 2) * modes.sum() / 2)


def _bounded_minimum(problem: Any, x0: Any) -> float:
    return minimize(problem, x0, jac=True, bounds=problem.bounds, gtol=1e-3 / x0.size).fun


def run(arguments: argparse.Namespace) -> None:
    print_machine()
    side, backend = round(math.sqrt(arguments.n)), arguments.backend
    if arguments.bounded and backend != "numpy":
        raise ValueError("Only L-BFGS-B takes bounds, so --bounded needs --backend numpy.")
    name = "bounded-torsion" if arguments.bounded else "torsion"
    objective, x0 = timed_problem(name, side**2, backend, "float64")
    minimum = _bounded_minimum(objective, x0) if arguments.bounded else torsion_minimum(side)
    target = minimum * (1 - arguments.gap)
    peers = {
        "numpy": [solvers.CG_DESCENT_PLAIN, solvers.CG_DESCENT, solvers.SCIPY_CG, solvers.LBFGSB],
        "torch": [solvers.TORCH_LBFGS],
        "jax": [],
    }[backend]
    if arguments.bounded:
        peers = [solvers.LBFGSB]
    timings = {
        solver.name: _time(solver, objective, x0, target)
        for solver in solvers.available(solvers.ours(), *peers)
    }
    if backend == "jax" and importlib.util.find_spec("optax"):
        timings[optax_peer.NAME] = _time_optax(objective, x0, target)
    ours = timings["scalcg+"][0]
    title = f"{name.capitalize()}, n = {side**2}, to within {arguments.gap:g} of the minimum"
    print_table(
        f"{title}, on {backend} arrays (-: never reached)",
        ["", "seconds", "in the objective", "evaluations", "multiple of scalcg+"],
        ([name, *timing, timing[0] / ours] for name, timing in timings.items()),
    )
    if arguments.plot:
        plots.times(title, {name: timing[:2] for name, timing in timings.items()}, arguments.plot)


def _time(solver: Solver, objective: Objective, x0: Any, target: float) -> tuple[float, float, int]:
    solver.run(Meter(objective, budget=8), x0, 0.0)  # imports and compiles
    meter = Meter(objective, _BUDGET, target)
    started = time.perf_counter()
    solver.run(meter, x0, 0.0)
    return time.perf_counter() - started if meter.reached else math.nan, meter.seconds, meter.calls


def _time_optax(objective: Objective, x0: Any, target: float) -> tuple[float, float, int]:
    peer = optax_peer.OptaxLbfgs(objective, x0)
    started = time.perf_counter()
    for f, calls in islice(peer.iterations(), _BUDGET):
        if f <= target:
            return time.perf_counter() - started, math.nan, calls
    return math.nan, math.nan, calls
