"""The metric on a graph, against L-BFGS-B, precond="diagonal", and L-BFGS under PyAMG.

Each pair of runs is compared as in the benchmark `field`. Then come problems with many minima, and
a Poisson problem with jumps on meshes of growing size, to a relative 1e-6 in f.
"""

import argparse
import math
import time
from collections.abc import Iterator
from pathlib import Path

from threadpoolctl import threadpool_limits

from gpu_bench.commands.field import Comparison, available
from gpu_bench.commands.grids import descents
from gpu_bench.measuring.meter import Meter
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
from gpu_bench.workloads.graphs import GRAPHS, MANY_MINIMA, fields

_DIAGONAL = solvers.ours('precond="diagonal"', precond="diagonal")
_SHARES = "of L-BFGS-B", "of its time", "of diagonal", "of its time", "of PyAMG", "of its time"
_GAP, _BUDGET, _MOST_SECONDS = 1e-6, 50000, 40.0


def configure(parser: argparse.ArgumentParser) -> None:
    names = [*GRAPHS, *MANY_MINIMA]
    parser.add_argument("--only", nargs="*", choices=names, default=names)
    parser.add_argument("--starts", type=int, help="default: 3, and 10 where minima are many")
    sizes = [10**k for k in range(3, 7)]
    parser.add_argument("--sizes", nargs="*", type=size, default=sizes, help="of the Poisson mesh")
    parser.add_argument("--plot", type=Path, help="draw the evaluations")


def run(arguments: argparse.Namespace) -> None:
    if arguments.starts is not None and arguments.starts < 1:
        raise ValueError(f"--starts must be 1 or more, not {arguments.starts}.")
    if arguments.plot and not arguments.sizes:
        raise ValueError("--plot needs at least one of --sizes.")
    plots.require_folder(arguments.plot)
    print_machine()
    with threadpool_limits(1):
        shares = _workloads([k for k in arguments.only if k in GRAPHS], arguments.starts or 3)
        _minima([k for k in arguments.only if k in MANY_MINIMA], arguments.starts or 10)
        counts = _jumps(arguments.sizes) if arguments.sizes else {}
    if arguments.plot:
        titles = "Poisson with jumps of 1e4, to a relative 1e-6 in f", "scalcg+ with a graph"
        plots.against_size(titles[0], arguments.sizes, counts, titles[1], shares, arguments.plot)


def _contenders(workload: Workload) -> list[solvers.Solver]:
    own = solvers.ours("graph=", graph=workload.graph)
    return [own, solvers.LBFGSB, _DIAGONAL, multigrid.laplacian_lbfgs(workload)]


def _workloads(names: list[str], starts: int) -> dict[str, float]:
    """Returns the share of L-BFGS-B's evaluations on each."""
    shares: dict[str, list[float]] = {}

    def rows() -> Iterator[list[object]]:
        for name, workload in available(GRAPHS, names):
            contenders = _contenders(workload)
            if workload.bounds or not contenders[-1].installed:
                contenders.pop()
            own, *peers = (
                descents(solver, workload, starts, is_flat=solver.needs != "numpy")
                for solver in contenders
            )
            found = [Comparison.of(own, peer) for peer in peers]
            numbers = [share for each in found for share in (each.share, each.share_of_time)]
            shares[name] = (numbers + [math.nan] * 2)[: len(_SHARES)]
            shape = " x ".join(map(str, workload.shape or ()))
            yield [name, shape, found[0].cells()[0], *shares[name]]

    header = ["workload   ", "shape    ", "evaluations / L-BFGS-B", *_SHARES]
    if names:
        title = "graph= as a share of each peer's: medians, with BLAS on one thread"
        stream_table(write_line, title, header, rows())
    if shares:
        columns = (
            [k for k in c if k > 0] or [math.nan] for c in zip(*shares.values(), strict=True)
        )
        means = [f"{geometric_mean(c):.3f} ({max(c):.2f})" for c in columns]
        print_table("The geometric mean (and the worst)", list(_SHARES), [means])
    return {name: row[0] for name, row in shares.items()}


def _minima(names: list[str], starts: int) -> None:
    def rows() -> Iterator[list[object]]:
        for name, workload in available(MANY_MINIMA, names):
            own, plain = (
                descents(solver, workload, starts, is_flat=False)
                for solver in (solvers.ours(graph=workload.graph), _DIAGONAL)
            )
            calls = (sum(len(run.lowest) for run in runs) for runs in (own, plain))
            yield [name, starts, *Comparison.of(own, plain).worse, next(calls) / next(calls)]

    header = ["workload", "starts", "higher", "lower", "evaluations, as a share"]
    if names:
        stream_table(write_line, "Where graph= ends, against the diagonal", header, rows())


def _jumps(sizes: list[int]) -> dict[str, list[float]]:
    counts: dict[str, list[float]] = {}

    def rows() -> Iterator[list[object]]:
        for nodes in sizes:
            system = fields.jumps_system(nodes)
            workload, least, cells = fields.quadratic(*system), fields.minimum(*system), []
            objective, x0 = workload.objective, workload.start(0)
            for solver in _contenders(workload):
                own = counts.setdefault(solver.name, [])
                if math.isnan(sum(own)) or not solver.installed:
                    own.append(math.nan)
                    cells.append("")
                    continue
                solver.run(Meter(objective, 6), x0, 0.0)  # imports and compiles
                started, target = time.monotonic(), least + _GAP * abs(least)
                meter = Meter(objective, _BUDGET, target, deadline=started + _MOST_SECONDS)
                solver.run(meter, x0, 0.0)
                own.append(meter.calls if meter.reached else math.nan)
                seconds = time.monotonic() - started
                cells.append(f"{'' if meter.reached else 'over '}{meter.calls} ({seconds:.3g})")
            yield [x0.size, *cells]

    names = "graph=", solvers.LBFGSB.name, _DIAGONAL.name, multigrid.LAPLACIAN_LBFGS
    title = f"Poisson with jumps: evaluations (and seconds, up to {_MOST_SECONDS:.0f})"
    stream_table(write_line, title, ["nodes  ", *(name.ljust(16) for name in names)], rows())
    return counts
