"""`optim.SCALCG` on networks: its default, against other metrics, torch's LBFGS and SOAP.

With precond="diagonal", it gets a number of closure calls. The table has every optimizer's cost to
the loss at which that run ends, as a share of that run's, and by how many times its own loss is
lower after as many calls. All start from the same weights, with one thread.
"""

import argparse
import importlib.util
import math
import statistics
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from gpu_bench.measuring.descent import Descent
from gpu_bench.measuring.training import Optimizer, train
from gpu_bench.output import plots
from gpu_bench.output.tables import (
    geometric_mean,
    print_machine,
    print_table,
    stream_table,
    write_line,
)
from gpu_bench.workloads.networks import TASKS, Task
from scalcg_xp._basics.errors import first_line, install_hint

_DEFAULT, _DIAGONAL = "default", 'precond="diagonal"'
_PEERS = "lbfgs", "full", "soap"
_MOST_WEIGHTS_FOR_FULL = 2000
_SOAP_RATES = 1e-3, 3e-3, 1e-2, 3e-2
_OFF: dict[str, Any] = {"tolerance_grad": 0, "tolerance_change": 0}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--calls", type=int, default=1000)
    parser.add_argument("--seeds", type=int, default=3, help="the median is shown")
    parser.add_argument("--history", type=int, nargs="+", default=[100], help="LBFGS's pairs")
    parser.add_argument("--only", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument(
        "--dtype", nargs="+", choices=("float64", "float32"), default=["float64", "float32"]
    )
    parser.add_argument("--peers", nargs="*", choices=_PEERS, default=list(_PEERS))
    parser.add_argument("--plot", type=Path, metavar="FILE", help="the first seed and dtype")


def run(arguments: argparse.Namespace) -> None:
    import torch

    if min(arguments.seeds, arguments.calls) < 1:
        raise ValueError("--seeds and --calls must be 1 or more.")
    plots.require_folder(arguments.plot)
    print_machine()
    curves: dict[str, dict[str, Descent]] = {}
    shares: dict[tuple[str, str], list[list[float]]] = {}

    def rows(dtype: str) -> Iterator[list[object]]:
        for name in arguments.only:
            try:
                weights = sum(p.numel() for p in TASKS[name]()[0].parameters())
            except ImportError as error:
                write_line(f"Left out: {name} ({first_line(error)}); {install_hint('field')}.")
                continue
            for optimizer, runs, figures in _compare(TASKS[name], weights, arguments):
                curves.setdefault(name, {}).setdefault(optimizer, runs[0])
                shares.setdefault((dtype, optimizer.partition(", lr")[0]), []).append(figures)
                yield [
                    name,
                    weights,
                    optimizer,
                    *("not reached" if k == math.inf else k for k in figures),
                ]

    header = [
        "model           ",
        "weights",
        "optimizer          ",
        "calls      ",
        "seconds    ",
        "loss lower by",
    ]
    threads, default = torch.get_num_threads(), torch.get_default_dtype()
    try:
        torch.set_num_threads(1)
        for dtype in arguments.dtype:
            torch.set_default_dtype(getattr(torch, dtype))
            title = (
                f"In {dtype}, against {arguments.calls} calls: medians of {arguments.seeds} seeds"
            )
            with threadpool_limits(1):
                stream_table(write_line, title, header, rows(dtype))
    finally:
        torch.set_num_threads(threads)
        torch.set_default_dtype(default)
    means = ([*key, *_summary(found)] for key, found in shares.items() if key[1] != _DIAGONAL)
    print_table(
        "Geometric means, where the loss was reached",
        ["", "", "calls", "seconds", "reached"],
        means,
    )
    if arguments.plot:
        plots.loss_against_seconds(
            {name: {k: d[:2] for k, d in found.items()} for name, found in curves.items()},
            arguments.plot,
        )


def _summary(figures: list[list[float]]) -> list[object]:
    reached = [row for row in figures if row[0] < math.inf]
    means = (geometric_mean([row[k] for row in reached]) for k in range(2))
    return [*means, f"{len(reached)} of {len(figures)}"]


def _compare(
    task: Task, weights: int, arguments: argparse.Namespace
) -> Iterator[tuple[str, list[Descent], list[float]]]:
    bases: list[Descent] = []
    for name, build in _optimizers(task, weights, arguments):
        train(build, task, 0, 3)  # imports
        runs = [train(build, task, seed, arguments.calls) for seed in range(arguments.seeds)]
        bases = bases or runs
        figures = zip(*map(_against, runs, bases), strict=True)
        yield name, runs, [statistics.median(column) for column in figures]


def _against(run: Descent, base: Descent) -> tuple[float, float, float]:
    gain = float(base.lowest[-1] / run.lowest[-1])
    if gain < 1:
        return math.inf, math.inf, gain
    (calls, seconds), (its_calls, its_seconds) = (k.cost_to(base.lowest[-1]) for k in (run, base))
    return calls / its_calls, seconds / its_seconds, gain


def _optimizers(
    task: Task, weights: int, arguments: argparse.Namespace
) -> Iterator[tuple[str, Optimizer]]:
    from torch.optim import LBFGS

    from scalcg_xp.optim import SCALCG

    ours: Any = partial(SCALCG, **_OFF)
    yield _DIAGONAL, partial(ours, precond="diagonal")
    yield _DEFAULT, ours
    for pairs in arguments.history * ("lbfgs" in arguments.peers):
        yield (
            f"LBFGS, {pairs} pairs",
            partial(LBFGS, history_size=pairs, line_search_fn="strong_wolfe", **_OFF),
        )
    if "full" in arguments.peers and weights <= _MOST_WEIGHTS_FOR_FULL:
        yield 'memory="full"', partial(ours, memory="full")
    if "soap" in arguments.peers and importlib.util.find_spec("pytorch_optimizer"):
        from pytorch_optimizer import SOAP

        def soap(rate: float) -> Optimizer:
            return partial(SOAP, lr=rate, weight_decay=0.0)

        # Its rate is the best on a quarter of the first seed's run. That search is not charged.
        best = min(
            _SOAP_RATES,
            key=lambda rate: train(soap(rate), task, 0, arguments.calls // 4 + 1).lowest[-1],
        )
        yield f"SOAP, lr {best:g}", soap(best)
