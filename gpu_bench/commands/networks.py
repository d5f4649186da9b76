"""`optim.SCALCG` against `torch.optim.LBFGS` on three small networks.

LBFGS, with the strong Wolfe search, gets a number of closure calls. SCALCG, from the same weights
and with the same history size, then runs until it has met the lowest loss that LBFGS saw.
"""

import argparse
import math
import statistics
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeAlias

from gpu_bench.measuring.meter import FinishedError
from gpu_bench.output.tables import print_machine, print_table
from gpu_bench.workloads.applications import table

_Task: TypeAlias = Callable[[], tuple[Any, Callable[[], Any]]]
"""Builds a model and its loss."""

_MOST_CALLS = 2  # times LBFGS's


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--calls", type=int, default=1000)
    parser.add_argument("--seeds", type=int, default=5, help="the median is shown")
    parser.add_argument("--history", type=int, nargs="+", default=[10, 100])


def _network(*widths: int) -> Any:
    from torch import nn

    layers = [m for k in range(len(widths) - 1) for m in (nn.Linear(*widths[k : k + 2]), nn.Tanh())]
    return nn.Sequential(*layers[:-1])


def _supervised(
    name: str, widths: list[int], decay: float, misfit: Callable[[Any, Any], Any]
) -> Any:
    import torch

    features, target = map(torch.as_tensor, table(name, standardised=True))
    features, model = features.float(), _network(features.shape[1], *widths)

    def loss() -> Any:
        return misfit(model(features), target) + decay * sum(
            (p * p).sum() for p in model.parameters()
        )

    return model, loss


def _regression() -> Any:
    return _supervised(
        "diabetes", [32, 1], 1e-4, lambda out, y: ((out[:, 0] - y.float() / 100) ** 2).mean()
    )


def _classification() -> Any:
    from torch.nn.functional import cross_entropy

    return _supervised("digits", [16, 16, 10], 1e-5, cross_entropy)


def _physics_informed() -> Any:
    """-u'' = 9 pi^2 sin(3 pi t), with u = 0 at both ends."""
    import torch

    model, t = _network(1, 20, 20, 1), torch.linspace(0, 1, 100)[:, None].requires_grad_()

    def loss() -> Any:
        u = model(t)
        (slope,) = torch.autograd.grad(u.sum(), t, create_graph=True)
        (bend,) = torch.autograd.grad(slope.sum(), t, create_graph=True)
        residual = bend / (3 * math.pi) ** 2 + torch.sin(3 * math.pi * t)
        return (residual**2).mean() + (u[[0, -1]] ** 2).sum()

    return model, loss


_TASKS: dict[str, _Task] = {
    "regression": _regression,
    "classification": _classification,
    "physics-informed": _physics_informed,
}


def _train(
    kind: Any, task: _Task, seed: int, history: int, budget: int, target: float
) -> tuple[float, int, float]:
    """The lowest loss, the calls and the seconds."""
    import torch

    torch.manual_seed(seed)
    model, loss = task()
    optimizer = kind(
        model.parameters(),
        history_size=history,
        line_search_fn="strong_wolfe",
        tolerance_grad=0,
        tolerance_change=0,
    )
    losses: list[float] = []

    def closure() -> Any:
        optimizer.zero_grad()
        (value := loss()).backward()
        losses.append(value.item())
        if len(losses) >= budget or losses[-1] <= target:
            raise FinishedError
        return value

    started = time.perf_counter()
    with suppress(FinishedError):
        while True:
            optimizer.step(closure)
    return min(losses), len(losses), time.perf_counter() - started


def run(arguments: argparse.Namespace) -> None:
    from torch.optim import LBFGS

    from scalcg_xp.optim import SCALCG

    print_machine()
    rows, budget = [], arguments.calls
    for name, task in _TASKS.items():
        for history in arguments.history:
            shares = []
            _train(SCALCG, task, 0, history, 5, -math.inf)  # imports
            for seed in range(arguments.seeds):
                target, _, their_time = _train(LBFGS, task, seed, history, budget, -math.inf)
                loss, calls, seconds = _train(
                    SCALCG, task, seed, history, _MOST_CALLS * budget, target
                )
                shares.append(
                    (calls / budget, seconds / their_time) if loss <= target else (math.inf,) * 2
                )
            of_calls, of_time = zip(*shares, strict=True)
            rows.append(
                [
                    name,
                    history,
                    statistics.median(of_calls),
                    max(of_calls),
                    statistics.median(of_time),
                ]
            )
    print_table(
        f"SCALCG's cost to the loss that LBFGS has after {budget} calls, as a share of LBFGS's",
        ["", "history", "calls, median", "calls, worst seed", "time, median"],
        rows,
    )
