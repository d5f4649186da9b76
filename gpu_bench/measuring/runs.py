"""One solver on one problem, judged in the same way for all."""

import math
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpu_bench.measuring.meter import Meter, Objective, sides
from gpu_bench.peers.solvers import Solver
from scalcg_xp import Bounds


class Outcome(NamedTuple):
    solved: bool
    nit: int
    nfev: int
    seconds: float
    f: float  # the lowest seen, if the budget ran out
    gmax: float  # NaN if it did


def projected_gmax(x: Any, g: Any, bounds: Bounds | None) -> float:
    return float(np.abs(x - np.clip(x - g, *sides(bounds)) if bounds else g).max())


def attempt(
    solver: Solver,
    objective: Objective,
    x0: Any,
    gtol: float,
    budget: int,
    bounds: Bounds | None = None,
    clock: Callable[[], float] = time.perf_counter,
) -> Outcome:
    """Solved means max|g| <= gtol at the returned x, whatever the solver says of itself."""
    nit, lowest = 0, math.inf

    def watched(x: Any) -> tuple[Any, Any]:
        nonlocal lowest
        f, g = objective(x)
        lowest = min(lowest, f)
        return f, g

    meter = Meter(watched, budget, bounds=bounds)

    def tick() -> None:
        nonlocal nit
        nit += 1

    with warnings.catch_warnings(action="ignore"):
        started = clock()
        x = solver.run(meter, x0, gtol, tick)
        seconds = clock() - started
    f, g = (lowest, np.nan) if x is None else objective(x)
    gmax = math.nan if x is None else projected_gmax(x, g, bounds)
    return Outcome(gmax <= gtol, nit, meter.calls, seconds, float(f), gmax)
