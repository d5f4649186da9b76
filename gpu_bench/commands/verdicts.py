"""How often the verdict is wrong, with default settings, on small problems in random units.

A success is false if the gap in f is over 1e-3 of the first gap and over 100 roundings. A failure
is false if the gap is within 4 roundings. Two tables compare the default, and a run with a graph,
with precond="identity": in f, in any constraint and in the size of x. The last has larger fits,
and judges x and f by the true minimizer, by the identity and by L-BFGS-B.
"""

import argparse
import statistics
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from tqdm import tqdm

from gpu_bench.output.tables import geometric_mean, print_machine, stream_table, write_line
from gpu_bench.workloads import fits, twins
from gpu_bench.workloads.bowls import BOXES, Bowl
from gpu_bench.workloads.traps import KINDS, Trap
from scalcg_xp import minimize

OUTCOMES = "false success", "false failure", "other failure"

_Minimizer = Callable[[Any, Bowl, bool | None], Any]


def ours(fun: Any, bowl: Bowl, jac: bool | None) -> Any:
    return minimize(fun, bowl.x0, jac=jac, bounds=bowl.bounds)


def _lbfgsb(fun: Any, bowl: Bowl, jac: bool | None) -> Any:
    import scipy.optimize

    bounds = bowl.bounds and scipy.optimize.Bounds(bowl.bounds.lower, bowl.bounds.upper)
    with warnings.catch_warnings(action="ignore"):
        return scipy.optimize.minimize(fun, bowl.x0, jac=jac, method="L-BFGS-B", bounds=bounds)


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--problems", type=int, default=560, help="for each kind of box")


def run(arguments: argparse.Namespace) -> None:
    if arguments.problems < 1:
        raise ValueError(f"--problems must be 1 or more, not {arguments.problems}.")
    print_machine()

    def rows() -> Iterator[list[object]]:
        for jac in (True, None):
            for boxes in (BOXES[:1], BOXES[1:]):
                bowls = [Bowl.draw(k, box) for box in boxes for k in range(arguments.problems)]
                for name, solver in (("scalcg+", ours), ("L-BFGS-B", _lbfgsb)):
                    counts, calls = judge(solver, tqdm(bowls, disable=None, leave=False), jac)
                    given = ("yes" if flag else "no" for flag in (jac, "none" not in boxes))
                    yield [*given, name, len(bowls), *(counts[k] for k in OUTCOMES), calls]

    header = ["jac", "bounds", "solver  ", "problems", *OUTCOMES, "calls, median"]
    stream_table(write_line, "Verdicts with default settings", header, rows())
    header = ["trap" + " " * 21, "problems", *OUTCOMES, "calls, median"]
    traps = ([kind, arguments.problems, *in_traps(kind, arguments.problems)] for kind in KINDS)
    stream_table(
        write_line, "scalcg+ where a gradient is small far from the minimum", header, traps
    )
    header = ["kind" + " " * 13, "problems", *OUTCOMES, "calls, as a share"]
    for title, count in (("The default", arguments.problems), ("graph=", arguments.problems // 4)):
        pairs = ([k, count, *in_twins(k, count, title == "graph=")] for k in twins.KINDS if count)
        stream_table(write_line, f'{title} against precond="identity"', header, pairs)
    count = -(-arguments.problems // 7)
    header = ["kind" + " " * 19, "solver  ", "problems", *OUTCOMES, "calls, mean"]
    judged = ([k, name, count, *row] for k in fits.KINDS for name, row in in_fits(k, count).items())
    stream_table(write_line, "Fits with a known minimizer", header, judged)


def in_fits(kind: str, count: int) -> dict[str, list[int]]:
    """For each solver: how often each of the `OUTCOMES` occurs, and the geometric mean of calls."""
    found: dict[str, list[tuple[str, int]]] = {"scalcg+": [], "identity": [], "L-BFGS-B": []}
    for seed in tqdm(range(count), disable=None, leave=False):
        fit = fits.Fit(seed, kind)
        outcomes = fit.ours(), fit.ours(precond="identity"), fit.lbfgsb()
        for runs, own in zip(found.values(), outcomes, strict=True):
            peers = [other for other in outcomes if other is not own]
            runs.append((fit.verdict(own, *peers), own.calls))
    rows = {}
    for name, runs in found.items():
        verdicts, calls = zip(*runs, strict=True)
        rows[name] = [*map(verdicts.count, OUTCOMES), round(geometric_mean(calls))]
    return rows


def in_twins(kind: str, count: int, has_graph: bool) -> list[float]:
    """How often each of the `OUTCOMES` occurs, and the geometric mean of the share of calls."""
    drawn = (twins.Twin.draw(k, kind) for k in tqdm(range(count), disable=None, leave=False))
    found = (twin.verdict(graph=twin.neighbours if has_graph else None) for twin in drawn)
    verdicts, shares = zip(*found, strict=True)
    return [*map(verdicts.count, OUTCOMES), geometric_mean(shares)]


def in_traps(kind: str, count: int) -> list[int]:
    """How often each of the `OUTCOMES` occurs, and the median number of calls."""
    verdicts, calls = zip(*(Trap.draw(seed, kind).solve() for seed in range(count)), strict=True)
    return [*map(verdicts.count, OUTCOMES), round(statistics.median(filter(None, calls)))]


def judge(solver: _Minimizer, bowls: Iterable[Bowl], jac: bool | None) -> tuple[Counter[str], int]:
    """How often each outcome occurs, and the median number of calls."""
    counts, calls = Counter[str](), []
    for bowl in bowls:
        result = solver(bowl if jac else lambda x, bowl=bowl: bowl(x)[0], bowl, jac)
        counts[bowl.verdict(result.x, result.success)] += 1
        calls.append(result.nfev)
    return counts, round(statistics.median(calls))
