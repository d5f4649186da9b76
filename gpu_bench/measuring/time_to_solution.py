"""The time that each solver takes to reach the same f on torsion."""

import math
import statistics
import time
from collections.abc import Iterator
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from gpu_bench.measuring.devices import Device
from gpu_bench.measuring.meter import Meter
from gpu_bench.output.tables import Write, stream_table
from gpu_bench.peers import optax_lbfgs
from gpu_bench.peers.availability import TOO_LARGE, fits, guarded
from gpu_bench.peers.solvers import Solver
from scalcg_xp import minimize

# The most evaluations: three times what the slowest peer needs at n = 1e6.
_BUDGET = 20_000


class Timing(NamedTuple):
    seconds: float
    in_objective: float
    calls: int


def torsion_minimum(side: int) -> float:
    """-b'A^-1 b / 2, in the eigenvectors of the five-point Laplacian."""
    angle = np.pi * np.arange(1, side + 1, 2) / (side + 1)  # the even modes carry no load
    load = 2 / (side + 1) / np.tan(angle / 2) ** 2
    eigenvalue = 4 * np.sin(angle / 2) ** 2
    modes = np.outer(load, load) / np.add.outer(eigenvalue, eigenvalue)
    return float(-((5 / (side + 1) ** 2) ** 2) * modes.sum() / 2)


class TimeToSolution:
    """Torsion on a square grid, and the f that ends a run on it."""

    def __init__(self, device: Device, side: int, gap: float, bounded: bool = False) -> None:
        name, self._n = "bounded-torsion" if bounded else "torsion", side**2
        self._device, self._problem = device, device.problem(name, self._n, device.widest_dtype)
        minimum = _bounded_minimum(*self._problem) if bounded else torsion_minimum(side)
        self._target = minimum * (1 - gap)
        self.title = f"{name.capitalize()}, n = {self._n}, to within {gap:g} of the minimum"

    def write_table(
        self, contenders: list[Solver], repeats: int, write: Write, deadline: float = math.inf
    ) -> dict[str, Timing]:
        timings: dict[str, Timing] = {}

        def rows() -> Iterator[list[object]]:
            for k, solver in enumerate(contenders):
                share = (deadline - time.monotonic()) / (len(contenders) - k)
                runs = self._runs(solver, repeats, time.monotonic() + share)
                if isinstance(runs, str):
                    yield [solver.name, runs, "", "", "", ""]
                    continue
                seconds, inside, calls = map(statistics.median, zip(*runs, strict=True))
                timings[solver.name] = Timing(seconds, inside, round(calls))
                first = timings.get(contenders[0].name, (math.nan,))[0]
                yield [solver.name, *timings[solver.name], seconds / first, len(runs)]

        solver = "".ljust(max(len(solver.name) for solver in contenders))
        header = [solver, "seconds", "in the objective", "evaluations", "multiple", "runs"]
        stream_table(write, f"{self.title}: medians", header, rows())
        return timings

    def _runs(self, solver: Solver, repeats: int, deadline: float) -> list[Timing] | str:
        if not fits(solver, self._device, self._n, self._device.widest_dtype):
            return TOO_LARGE
        runs: list[Timing] = []
        while len(runs) < repeats and not (runs and time.monotonic() + runs[0].seconds > deadline):
            if isinstance(found := guarded(partial(self.timing, solver, deadline)), str):
                return runs or found
            runs.append(found)
        return runs

    def timing(self, solver: Solver, deadline: float = math.inf) -> Timing | str:
        objective, x0 = self._device.lend(solver.library, *self._problem)
        if solver.name == optax_lbfgs.NAME:
            peer = optax_lbfgs.OptaxLbfgs(objective, x0)
            started = time.perf_counter()
            for f, calls in islice(peer.iterations(deadline), _BUDGET):
                if f <= self._target:
                    return Timing(time.perf_counter() - started, math.nan, calls)
        else:
            if solver.library is None:  # ours may compile for a new size
                solver.run(Meter(objective, budget=8), x0, 0.0)
            meter = Meter(objective, _BUDGET, self._target, self._device.clock(), deadline=deadline)
            started = time.perf_counter()
            solver.run(meter, x0, 0.0)
            if meter.reached:
                return Timing(time.perf_counter() - started, meter.seconds, meter.calls)
        return f"not there after {time.perf_counter() - started:.3g} s"


def _bounded_minimum(problem: Any, x0: Any) -> float:
    return minimize(problem, x0, jac=True, bounds=problem.bounds, gtol=1e-3 / x0.size).fun
