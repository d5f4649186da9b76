"""The learned grid metric, against L-BFGS-B and precond="diagonal".

Each pair of runs is compared as in the benchmark `field`. "flat" is the default on a flattened x,
whose shape it must guess. Then torsion is solved on grids of growing size, to a relative 1e-6 in f.
"""

import argparse
import math
from collections.abc import Iterator
from pathlib import Path

from threadpoolctl import threadpool_limits

from gpu_bench.commands.field import Comparison, available
from gpu_bench.measuring.descent import Descent, record
from gpu_bench.measuring.meter import Meter, in_any_shape
from gpu_bench.measuring.time_to_solution import torsion_minimum
from gpu_bench.output import plots
from gpu_bench.output.tables import (
    geometric_mean,
    print_machine,
    print_table,
    size,
    stream_table,
    write_line,
)
from gpu_bench.peers import multigrid, solvers
from gpu_bench.workloads.field import Workload
from gpu_bench.workloads.grids import GRIDS, NO_GRIDS
from scalcg_xp import problems

_WORKLOADS = GRIDS | NO_GRIDS
_DIAGONAL = solvers.ours('precond="diagonal"', precond="diagonal")
_HEADER = (
    *("workload       ", "shape       ", "evaluations / L-BFGS-B", "share", "of time", "flat"),
    *("of diagonal", "of its time", "flat", "worse minimum"),
)
_SHARES = _HEADER[3:-1]
_GAP, _BUDGET = 1e-6, 5000


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--only", nargs="*", choices=_WORKLOADS, default=list(_WORKLOADS))
    parser.add_argument("--starts", type=int, default=3)
    parser.add_argument(
        "--sizes",
        nargs="*",
        type=size,
        default=[2500, 10**4, 62500, 250000, 10**6],
        help="of torsion",
    )
    parser.add_argument("--plot", type=Path, help="draw the evaluations")


def run(arguments: argparse.Namespace) -> None:
    if arguments.starts < 1:
        raise ValueError(f"--starts must be 1 or more, not {arguments.starts}.")
    if arguments.plot and not arguments.sizes:
        raise ValueError("--plot needs at least one of --sizes.")
    plots.require_folder(arguments.plot)
    print_machine()
    shares = _workloads(arguments.only, arguments.starts)
    counts = _torsion(arguments.sizes) if arguments.sizes else {}
    if arguments.plot:
        title = "Torsion, to a relative 1e-6 in f"
        beside = "scalcg+ on images, fields and other arrays"
        plots.against_size(title, arguments.sizes, counts, beside, shares, arguments.plot)


def _workloads(names: list[str], starts: int) -> dict[str, float]:
    """Returns the default's share of L-BFGS-B's evaluations on each."""
    shares: dict[str, list[float]] = {}

    def rows() -> Iterator[list[object]]:
        for name, workload in available(_WORKLOADS, names):
            shaped, flat, diagonal, peer = (
                descents(solver, workload, starts, is_flat)
                for solver, is_flat in (
                    (solvers.ours(), False),
                    (solvers.ours(), True),
                    (_DIAGONAL, False),
                    (solvers.LBFGSB, True),
                )
            )
            a, b, c, d = (Comparison.of(x, y) for y in (peer, diagonal) for x in (shaped, flat))
            shares[name] = [a.share, a.share_of_time, b.share, c.share, c.share_of_time, d.share]
            shape = " x ".join(map(str, workload.shape or ()))
            yield [name, shape, a.cells()[0], *shares[name], c.cells()[-1]]

    with threadpool_limits(1):
        title = "The default as a share of each peer's: medians, with BLAS on one thread"
        stream_table(write_line, title, _HEADER, rows())
    groups = {"grids": GRIDS, "no grids": NO_GRIDS}
    columns = {k: [row for name, row in shares.items() if name in groups[k]] for k in groups}
    print_table(
        "The geometric mean (and the worst)",
        ["", *_SHARES],
        (
            [k, *(f"{geometric_mean(c):.3f} ({max(c):.2f})" for c in zip(*found, strict=True))]
            for k, found in columns.items()
            if found
        ),
    )
    return {name + " (no grid)" * (name in NO_GRIDS): row[0] for name, row in shares.items()}


def descents(
    solver: solvers.Solver, workload: Workload, starts: int, is_flat: bool
) -> list[Descent]:
    shape, bounds = (-1,) if is_flat else workload.shape, workload.bounds
    objective = in_any_shape(workload.objective)

    def descent(seed: int, budget: int) -> Descent:
        return record(solver, objective, workload.start(seed).reshape(shape), budget, bounds)

    descent(0, 10)  # imports and compiles
    return [descent(seed, workload.budget) for seed in range(starts)]


def _torsion(sizes: list[int]) -> dict[str, list[float]]:
    contenders = solvers.available(solvers.ours(), _DIAGONAL, solvers.LBFGSB, multigrid.AMG_CG)
    counts: dict[str, list[float]] = {solver.name: [] for solver in contenders}

    def rows() -> Iterator[list[object]]:
        for n in sizes:
            problem, cells = problems.get("torsion", (side := math.isqrt(n)) ** 2), []
            least = torsion_minimum(side)
            for solver in contenders:
                solver.run(Meter(problem, 10), problem.x0, 0.0)  # imports and compiles
                meter = Meter(problem, _BUDGET, least + _GAP * abs(least))
                started = meter.clock()
                solver.run(meter, problem.x0, 0.0)
                counts[solver.name].append(meter.calls if meter.reached else math.nan)
                cells.append(f"{counts[solver.name][-1]:.0f} ({meter.clock() - started:.3g})")
            yield [problem.n, *cells]

    header = ["n      ", *(name.ljust(12) for name in counts)]
    stream_table(write_line, "Torsion: evaluations (and seconds), with all threads", header, rows())
    return counts
