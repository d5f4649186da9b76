"""The solver's own time per evaluation against n, beside L-BFGS-B with 10 and with 40 pairs.

scalcg+ has precond="diagonal", or "grid" on a square x, and is timed once all its pairs are in use.
The function is a weighted sum of fourth powers. With bounds, 30% of its variables end on one.
It takes the median of three spans of evaluations. Early in a run, two of them may hold a review.
"""

import argparse
import math
import statistics
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from gpu_bench.measuring.meter import FinishedError, Meter, Objective, in_any_shape
from gpu_bench.output import plots
from gpu_bench.output.tables import number, print_machine, size, stream_table, write_line
from gpu_bench.peers import solvers
from gpu_bench.peers.solvers import Solver
from scalcg_xp import Bounds, minimize
from scalcg_xp._input.memory_size import automatic_memory

_SIZES = [10, 100, 1000, 10**4, 5 * 10**4, 10**5, 10**6, 10**7]
_LEAST_SIDE = 16  # of a grid
_SPAN = 10  # evaluations in one timing: the diagonal is renewed once in about as many


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--n", type=size, nargs="+", default=_SIZES)
    parser.add_argument("--pairs", type=int, help="for scalcg+, in place of its default")
    parser.add_argument("--kernels", choices=("auto", "portable", "fused"), default="auto")
    parser.add_argument("--seconds", type=float, default=10, help="for the repeats at each n")
    parser.add_argument(
        "--largest-for-40",
        type=size,
        default=10**6,
        metavar="N",
        help="skip L-BFGS-B's 40 pairs above",
    )
    parser.add_argument("--plot", type=Path, metavar="FILE")


def run(arguments: argparse.Namespace) -> None:
    plots.require_folder(arguments.plot)
    print_machine()
    curves: dict[str, dict[int, float]] = {}

    def rows() -> Iterator[list[object]]:
        for n in sorted(arguments.n):
            pairs = arguments.pairs or automatic_memory(n, "float64", True)[0]
            found = _take_turns(n, pairs, arguments)
            for name, seconds in found.items():
                curves.setdefault(name, {})[n] = seconds
            own, bounded, peer, *_ = found.values()
            times = (number(1e6 * found.get(name, math.nan)) for name in _NAMES)
            yield [f"{n:.0e}", pairs, *times, own / peer, bounded / own]

    header = ["n", "pairs", *_NAMES, "scalcg+ / L-BFGS-B", "bounds / none"]
    # The idle threads of NumPy's and SciPy's BLAS would slow L-BFGS-B down several times.
    with threadpool_limits(1, "blas"):
        title = "Own microseconds per evaluation, with BLAS on one thread: medians"
        stream_table(write_line, title, header, rows())
    if arguments.plot:
        plots.own_time(curves, arguments.plot)


_NAMES = [
    f"{name}{box}" for name in ("scalcg+", "L-BFGS-B", "L-BFGS-B 40") for box in ("", ", bounds")
] + ["scalcg+, grid"]


def _take_turns(n: int, pairs: int, arguments: argparse.Namespace) -> dict[str, float]:
    def ours(precond: str, meter: Meter, x0: Any, gtol: float, tick: solvers.Tick) -> Any:
        keywords = {"memory": arguments.pairs, "kernels": arguments.kernels, "precond": precond}
        return minimize(meter, x0, jac=True, gtol=gtol, bounds=meter.bounds, **keywords).x

    plain, on_a_grid = (Solver("", partial(ours, precond)) for precond in ("diagonal", "grid"))
    contenders = [(plain, pairs), (solvers.LBFGSB, 10), (solvers.LBFGSB_40, 40)]
    objective, x0, box = _problem(n)
    runs = [
        (solver, 6 + memory * 5 // 4, bounds)
        for solver, memory in contenders[: 2 + (n <= arguments.largest_for_40)]
        for bounds in (None, box)
    ]
    names = _NAMES[: len(runs)]
    if (side := math.isqrt(n)) >= _LEAST_SIDE:
        names, runs = [*names, _NAMES[-1]], [*runs, (on_a_grid, runs[0][1], None)]
    spans: list[list[float]] = [[] for _ in runs]
    for bounds in (None, box) if n <= 10**5 else ():  # larger sizes reuse what these compile
        _own_seconds(runs[0][0], objective, x0, bounds, runs[0][1], 1)
    enough = time.monotonic() + arguments.seconds
    while not spans[0] or time.monotonic() < enough:
        for own, (solver, untimed, bounds) in zip(spans, runs, strict=True):
            problem = _as_square(side) if solver is on_a_grid else (objective, x0)
            own += _own_seconds(solver, *problem, bounds, untimed, 3)
    return {
        name: statistics.median(own) if own else math.nan
        for name, own in zip(names, spans, strict=True)
    }


def _problem(n: int) -> tuple[Objective, Any, Bounds]:
    """A singular minimum and curvatures of many sizes, so that no solver finishes early."""
    random = np.random.default_rng(0)
    weights, centre = np.logspace(0, 5, n), random.uniform(-1, 1, n)

    def objective(x: Any) -> tuple[Any, Any]:
        u = x - centre
        cubes = weights * u * u * u
        return cubes @ u / 4, cubes

    return objective, np.zeros(n), Bounds(-0.7, 0.7)


def _as_square(side: int) -> tuple[Objective, Any]:
    objective, x0, _ = _problem(side * side)
    return in_any_shape(objective), x0.reshape(side, side)


def _own_seconds(
    solver: Solver, objective: Objective, x0: Any, bounds: Bounds | None, untimed: int, spans: int
) -> list[float]:
    """The mean time between two calls of the objective, in each span."""
    gaps: list[float] = []
    returned = math.nan

    def timed(x: Any) -> tuple[Any, Any]:
        nonlocal returned
        gaps.append(time.perf_counter() - returned)
        if len(gaps) == untimed + spans * _SPAN:
            raise FinishedError
        both = objective(x)
        returned = time.perf_counter()
        return both

    solver.run(Meter(timed, bounds=bounds), x0, 0.0)
    return [
        statistics.fmean(gaps[k : k + _SPAN]) for k in range(untimed, len(gaps) - _SPAN + 1, _SPAN)
    ]
