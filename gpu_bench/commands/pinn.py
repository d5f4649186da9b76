"""Two physics-informed networks: the default on a tree of weights, memory="full", and three peers.

They are the diagonal, torch's LBFGS with its 100 pairs, and SciPy's BFGS. All get the same compiled
loss, in float64, and the same number of evaluations.
"""

import argparse
import statistics
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from gpu_bench.measuring.descent import Descent, record
from gpu_bench.measuring.own_time import own_seconds
from gpu_bench.output import plots
from gpu_bench.output.tables import print_machine, size, stream_table, write_line
from gpu_bench.peers import solvers
from gpu_bench.peers.field_optimizers import torch_default_lbfgs
from gpu_bench.workloads import pinns
from gpu_bench.workloads.field.workload import from_jax
from scalcg_xp import problems

_NETWORKS = {"boundary problem": pinns.boundary_problem, "Burgers": pinns.resolved_burgers}
_FULL = solvers.ours('memory="full"', memory="full")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--evaluations", type=size, default=3000)
    parser.add_argument("--seeds", type=int, default=3, help="the median is shown")
    parser.add_argument("--n", type=size, default=3000, help="for the own time per iteration")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw the run of median loss")


def run(arguments: argparse.Namespace) -> None:
    if min(arguments.seeds, arguments.evaluations) < 1:
        raise ValueError("--seeds and --evaluations must be 1 or more.")
    plots.require_folder(arguments.plot)
    print_machine()
    others = (
        _FULL,
        solvers.ours("diagonal", precond="diagonal"),
        torch_default_lbfgs(),
        solvers.SCIPY_BFGS,
    )
    curves: dict[str, dict[str, tuple[Any, Any]]] = {name: {} for name in _NETWORKS}

    def rows() -> Iterator[list[object]]:
        for name, build in _NETWORKS.items():
            pinn = build()
            objective = from_jax(pinn.loss)
            objective(pinn.start(0))  # compiles
            for solver in (solvers.on_a_tree(pinn.shapes), *others):
                runs = [
                    _train(solver, pinn, objective, k, arguments.evaluations)
                    for k in range(arguments.seeds)
                ]
                runs.sort(key=lambda run: run[0].lowest[-1])
                middle, error = runs[len(runs) // 2][0], statistics.median(e for _, e in runs)
                curves[name][solver.name] = middle.lowest, middle.seconds
                figures = (
                    f"{middle.lowest[-1]:.1e}",
                    f"{error:.1e}",
                    len(middle.lowest),
                    middle.seconds[-1],
                )
                yield [name, pinn.start(0).size, solver.name, *figures]

    header = [
        "network         ",
        "weights",
        "solver       ",
        "loss   ",
        "error  ",
        "evaluations",
        "seconds",
    ]
    with threadpool_limits(1):
        stream_table(
            write_line,
            f"Medians of {arguments.seeds} seeds, with BLAS on one thread",
            header,
            rows(),
        )
        if arguments.plot:
            plots.losses(curves, arguments.plot)
        problem = problems.get("nondquar", arguments.n)
        times = (
            [solver.name, seconds if isinstance(seconds, str) else 1e3 * seconds]
            for solver in (_FULL, solvers.SCIPY_BFGS)
            for seconds in [
                own_seconds(solver, problem, problem.x0, range(2, 6), time.perf_counter)
            ]
        )
        stream_table(
            write_line,
            f"Own time at n = {arguments.n}",
            ["solver       ", "ms per iteration"],
            times,
        )


def _train(
    solver: solvers.Solver, pinn: pinns.Pinn, objective: Any, seed: int, budget: int
) -> tuple[Descent, float]:
    """The run, and the error where its loss was lowest."""
    best = np.inf, pinn.start(seed)

    def watched(x: Any) -> tuple[float, Any]:
        nonlocal best
        f, g = objective(x)
        if f < best[0]:
            best = f, x.copy()
        return f, g

    return record(solver, watched, pinn.start(seed), budget, None, level=0), pinn.error(best[1])
