"""Training a torch model with an optimizer, and recording how its loss falls."""

import math
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np

from gpu_bench.measuring.descent import Descent
from gpu_bench.measuring.meter import FinishedError
from gpu_bench.workloads.networks import Task

Optimizer: TypeAlias = Callable[[list[Any]], Any]
"""From the parameters."""

# An optimizer that has not lowered the loss in this many calls has ended.
_PATIENCE = 200


def train(
    build: Optimizer, task: Task, seed: int, budget: int, target: float = -math.inf
) -> Descent:
    import torch

    torch.manual_seed(seed)
    model, loss = task()
    optimizer = build(list(model.parameters()))
    lowest: list[float] = []
    seconds = []

    def closure() -> Any:
        optimizer.zero_grad()
        (value := loss()).backward()
        lowest.append(min([*lowest[-1:], value.item()]))
        seconds.append(time.perf_counter() - started)
        is_stuck = len(lowest) > _PATIENCE and lowest[-1] == lowest[-_PATIENCE]
        if len(lowest) >= budget or lowest[-1] <= target or is_stuck:
            raise FinishedError
        return value

    started = time.perf_counter()
    with suppress(FinishedError), warnings.catch_warnings(action="ignore"):
        while True:
            optimizer.step(closure)
    return Descent(np.array(lowest), np.array(seconds), len(lowest) < budget)
