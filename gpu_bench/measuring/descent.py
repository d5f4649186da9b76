"""Recording how f falls in a run, and comparing two runs at an f that both reach."""

import time
import warnings
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpu_bench.measuring.meter import FinishedError, Meter, Objective
from gpu_bench.peers.solvers import Solver
from scalcg_xp import Bounds

# A run is at a minimum once this many evaluations have gained less than this share of its whole
# decrease. Every solver is stopped by this one rule, since their own tests differ. One of them must
# also be near the lowest f: a run that slides evaluates only trials, which may lie far above it.
_WINDOW, _LEVEL = 20, 1e-7
# Two runs are compared this share of the decrease above the higher of their last values, which
# keeps rounding error out of it. A minimum is worse than another if it is 100 times as far above.
_SLACK = 1e-6


class Descent(NamedTuple):
    lowest: NDArray[np.float64]  # f, after each evaluation
    seconds: NDArray[np.float64]
    at_minimum: bool  # otherwise the budget ran out

    def cost_to(self, f: float) -> tuple[int, float]:
        """The evaluations and the seconds."""
        k = int(np.argmax(self.lowest <= f))
        return k + 1, float(self.seconds[k])

    def shared_value(self, other: "Descent") -> float:
        higher = max(self.lowest[-1], other.lowest[-1])
        return float(higher + _SLACK * (self.lowest[0] - higher))

    def is_worse_than(self, other: "Descent") -> bool:
        """A run that is still descending is slow, but not at a worse minimum."""
        margin = 100 * _SLACK * (other.lowest[0] - other.lowest[-1])
        return self.at_minimum and bool(self.lowest[-1] > other.lowest[-1] + margin)


def record(
    solver: Solver,
    objective: Objective,
    x0: Any,
    budget: int,
    bounds: Bounds | None,
    level: float = _LEVEL,
) -> Descent:
    lowest: list[float] = []
    values, seconds = [], []

    def recorded(x: Any) -> tuple[Any, Any]:
        f, g = objective(x)
        lowest.append(min([*lowest[-1:], f]))
        values.append(f)
        seconds.append(time.perf_counter() - started)
        gain = lowest[-_WINDOW - 1] - lowest[-1] if len(lowest) > _WINDOW else np.inf
        decrease, excess = lowest[0] - lowest[-1], min(values[-_WINDOW:]) - lowest[-1]
        if gain < level * decrease and excess < 100 * _SLACK * decrease:
            raise FinishedError
        return f, g

    with warnings.catch_warnings(action="ignore"):
        started = time.perf_counter()
        solver.run(Meter(recorded, budget, bounds=bounds), x0, 0.0)
    return Descent(np.array(lowest), np.array(seconds), len(lowest) < budget)
