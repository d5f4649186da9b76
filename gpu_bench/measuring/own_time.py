"""Timing a solver's own work on one problem, objective excluded."""

import math
import time
from collections.abc import Callable
from functools import cache, partial
from itertools import islice
from typing import Any

from gpu_bench.measuring.devices import Clock, Device
from gpu_bench.measuring.meter import FinishedError, Meter, Objective
from gpu_bench.peers import optax_lbfgs
from gpu_bench.peers.availability import OUT_OF_TIME
from gpu_bench.peers.solvers import Solver


def timer(
    device: Device, solver: Solver, problem: tuple[Objective, Any], timed: range
) -> Callable[[float], float | str]:
    """From a deadline to the seconds of one of the `timed` iterations, or why there are none."""
    if solver.name == optax_lbfgs.NAME:
        build = cache(partial(optax_lbfgs.OptaxLbfgs, *problem))
        return lambda deadline: _optax_own_seconds(build(), *problem, timed, deadline)
    return lambda deadline: own_seconds(
        solver, *device.lend(solver.library, *problem), timed, device.clock(), deadline
    )


def own_seconds(
    solver: Solver,
    objective: Objective,
    x0: Any,
    timed: range,
    clock: Clock,
    deadline: float = math.inf,
) -> float | str:
    meter = Meter(objective, clock=clock, deadline=deadline)
    marks: list[float] = []

    def tick() -> None:
        marks.append(clock() - meter.seconds)
        if len(marks) == timed.stop:
            raise FinishedError

    solver.run(meter, x0, 0.0, tick)
    if len(marks) < timed.stop:
        return OUT_OF_TIME if time.monotonic() > deadline else "ended early"
    return (marks[-1] - marks[timed.start - 1]) / len(timed)


def _optax_own_seconds(
    peer: optax_lbfgs.OptaxLbfgs, objective: Objective, x0: Any, timed: range, deadline: float
) -> float | str:
    """Its whole time, less that of as many calls of the objective on its own."""
    marks = [(time.perf_counter(), n) for _, n in islice(peer.iterations(deadline), timed.stop)]
    if len(marks) < timed.stop:
        return OUT_OF_TIME
    (started, before), (ended, after) = marks[timed.start - 1], marks[-1]
    meter = Meter(objective)
    for _ in range(after - before):
        meter(x0)
    return (ended - started - meter.seconds) / len(timed)


def copy_seconds(x: Any, device: Device, copies: int = 10) -> float:
    target, clock = device.xp.asarray(x, copy=True), device.clock()
    started = clock()
    for _ in range(copies):
        target[...] = x
    return (clock() - started) / copies
