"""One solver on one problem, judged in the same way for all."""

import time
import warnings
from typing import Any, NamedTuple

import numpy as np

from gpu_bench.meter import Meter, Objective
from gpu_bench.solvers import Solver


class Outcome(NamedTuple):
    solved: bool
    nit: int
    nfev: int
    seconds: float  # of CPU time, as in the paper
    f: float  # NaN if the budget ran out
    gmax: float


def attempt(solver: Solver, objective: Objective, x0: Any, gtol: float, budget: int) -> Outcome:
    """Solved means max|g| <= gtol at the returned x, whatever the solver says of itself."""
    meter, nit = Meter(objective, budget), 0

    def tick() -> None:
        nonlocal nit
        nit += 1

    with warnings.catch_warnings(action="ignore"):
        started = time.process_time()
        x = solver.run(meter, x0, gtol, tick)
        seconds = time.process_time() - started
    f, g = (np.nan, np.nan) if x is None else objective(x)
    gmax = float(np.abs(g).max())
    return Outcome(gmax <= gtol, nit, meter.calls, seconds, float(f), gmax)
