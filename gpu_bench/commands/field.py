"""Workloads from scientific libraries: evaluations and seconds to an f that both sides reach.

Each solver runs from the same starts until f stops falling or the workload's budget is spent.
scalcg+ is then compared with each peer just above the higher of their two last values. Starts from
which the two end in different minima are counted apart, unless there are no others. In the row
"L-BFGS-B, precond", scalcg+ has the workload's preconditioner; L-BFGS-B cannot take one.
"""

import argparse
import statistics
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

from threadpoolctl import threadpool_limits
from tqdm import tqdm

from gpu_bench.measuring.descent import Descent, record
from gpu_bench.output.tables import (
    geometric_mean,
    print_machine,
    print_table,
    stream_table,
    write_line,
)
from gpu_bench.peers import solvers
from gpu_bench.workloads.field import WORKLOADS, Workload
from scalcg_xp._basics.errors import first_line, install_hint

_PEERS = solvers.LBFGSB, solvers.LBFGSB_40
_HEADER = (
    *("workload    ", "n      ", "peer              ", "evaluations", "share"),
    *("seconds      ", "share of time", "worse minimum"),
)


class Comparison(NamedTuple):
    """Medians over the starts. A tuple has ours, and then the peer's."""

    evaluations: tuple[float, float]
    seconds: tuple[float, float]
    share: float  # of the peer's evaluations
    share_of_time: float
    worse: tuple[int, int]  # starts that ended in a worse minimum than the other side's

    @classmethod
    def of(cls, ours: list[Descent], theirs: list[Descent]) -> "Comparison":
        runs = list(zip(ours, theirs, strict=True))
        # The side that goes on to the better minimum would pass the worse one's f early.
        alike = [(a, b) for a, b in runs if not (a.is_worse_than(b) or b.is_worse_than(a))]
        costs = [(*a.cost_to(f := a.shared_value(b)), *b.cost_to(f)) for a, b in alike or runs]
        rows = [(a, b, s, t, a / b, s / t) for a, s, b, t in costs]
        a, b, s, t, share, share_of_time = map(statistics.median, zip(*rows, strict=True))
        worse = sum(a.is_worse_than(b) for a, b in runs), sum(b.is_worse_than(a) for a, b in runs)
        return cls((a, b), (s, t), share, share_of_time, worse)

    def cells(self) -> list[object]:
        evaluations, seconds = "{:.0f} / {:.0f}", "{:.3g} / {:.3g}"
        return [
            evaluations.format(*self.evaluations),
            self.share,
            seconds.format(*self.seconds),
            self.share_of_time,
            "{} / {}".format(*self.worse),
        ]


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--only", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    parser.add_argument("--starts", type=int, help="default: 3, and 9 for the cheapest workloads")


def run(arguments: argparse.Namespace) -> None:
    if arguments.starts is not None and arguments.starts < 1:
        raise ValueError(f"--starts must be 1 or more, not {arguments.starts}.")
    print_machine()
    workloads = dict(available(WORKLOADS, arguments.only))
    found: dict[str, list[Comparison]] = {}

    def rows() -> Iterator[list[object]]:
        for name, workload in workloads.items():
            for peer, comparison in _compare(name, workload, arguments.starts or workload.starts):
                found.setdefault(peer, []).append(comparison)
                yield [name, workload.start(0).size, peer, *comparison.cells()]

    title = "scalcg+ / the peer: medians over the starts, with libraries on one thread"
    with threadpool_limits(1):
        stream_table(write_line, title, _HEADER, rows())
    print_table(
        "As a share of the peer's: the geometric mean (and the worst)",
        ["peer", "evaluations", "time", "worse minimum"],
        ([peer.name, *_summary(found[peer.name])] for peer in _PEERS if found),
    )


def available(
    workloads: Mapping[str, Callable[[], Workload]], names: list[str]
) -> Iterator[tuple[str, Workload]]:
    for name in tqdm(names, "loading", disable=None, leave=False):
        try:
            workload = workloads[name]()
        except ImportError as error:
            tqdm.write(f"Left out: {name} ({first_line(error)}); {install_hint('field')}.")
        except OSError as error:  # a pretrained model cannot be downloaded
            tqdm.write(f"Left out: {name} ({first_line(error)}).")
        else:
            yield name, workload


def _compare(name: str, workload: Workload, starts: int) -> Iterator[tuple[str, Comparison]]:
    def descents(solver: solvers.Solver) -> list[Descent]:
        objective, bounds = workload.objective, workload.bounds
        record(solver, objective, workload.start(0), 4, bounds)  # imports and compiles
        seeds = tqdm(range(starts), f"{name}: {solver.name}", disable=None, leave=False)
        return [
            record(solver, objective, workload.start(k), workload.budget, bounds) for k in seeds
        ]

    ours, runs = descents(solvers.ours()), {}
    for peer in filter(None, (*_PEERS, workload.own_optimizer)):
        runs[peer.name] = descents(peer)
        yield peer.name, Comparison.of(ours, runs[peer.name])
    if workload.precond:
        preconditioned = descents(solvers.ours(precond=workload.precond))
        yield "L-BFGS-B, precond", Comparison.of(preconditioned, runs[_PEERS[0].name])


def _summary(comparisons: list[Comparison]) -> list[str]:
    _, _, shares, times, worse = zip(*comparisons, strict=True)
    means = [f"{geometric_mean(values):.3f} ({max(values):.2f})" for values in (shares, times)]
    return [*means, "{} / {}".format(*map(sum, zip(*worse, strict=True)))]
