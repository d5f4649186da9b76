"""The one wrapper through which every solver calls the objective."""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from scalcg_xp import Bounds

Objective = Callable[[Any], tuple[Any, Any]]


def in_any_shape(objective: Objective, xp: Any = np) -> Objective:
    """From one that takes a flat x."""

    def shaped(x: Any) -> tuple[Any, Any]:
        f, g = objective(xp.reshape(x, (-1,)))
        return f, xp.reshape(g, x.shape)

    return shaped


class FinishedError(Exception):
    """Raised through the solver, to stop it wherever it is."""


class Meter:
    """Counts and times the calls. Every call computes both f and the gradient."""

    def __init__(
        self,
        objective: Objective,
        budget: float = math.inf,
        target: float = -math.inf,
        clock: Callable[[], float] = time.perf_counter,
        bounds: Bounds | None = None,
        deadline: float = math.inf,  # by time.monotonic
    ) -> None:
        self._objective = objective
        self._budget = budget
        self._target = target
        self._deadline = deadline
        self.clock = clock
        self.bounds = bounds or getattr(objective, "bounds", None)
        self.calls = 0
        self.seconds = 0.0
        self.reached = False

    def __call__(self, x: Any, into: Any = None) -> tuple[Any, Any]:
        """Copying the gradient `into` a solver's buffer counts as the objective's time."""
        if self.calls >= self._budget or time.monotonic() > self._deadline:
            raise FinishedError
        _wait_for(x)
        started = self.clock()
        f, g = self._objective(x)
        _wait_for(g)
        if into is not None:
            into[:] = g
        self.calls += 1
        self.seconds += self.clock() - started
        if self._target > -math.inf and float(f) <= self._target:
            self.reached = True
            raise FinishedError
        return f, g


def sides(bounds: Bounds) -> tuple[Any, Any]:
    lower, upper = bounds.lower, bounds.upper
    return -math.inf if lower is None else lower, math.inf if upper is None else upper


def _wait_for(array: Any) -> None:
    """JAX returns before it has computed, which would charge work to the wrong side."""
    if hasattr(array, "block_until_ready"):
        array.block_until_ready()
