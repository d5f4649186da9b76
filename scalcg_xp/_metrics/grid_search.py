"""When a run looks for a grid. All processes decide together."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from scalcg_xp._basics.arrays import Array
from scalcg_xp._metrics.choosing import Rule, chosen_metric, grid_or_diagonal
from scalcg_xp._metrics.grid import long_axes, looks_like_a_grid
from scalcg_xp._metrics.structured import StructuredMetric
from scalcg_xp._metrics.window import Window, latest_step
from scalcg_xp._vectors import (
    Metric,
    MetricOptions,
    PairScales,
    Secant,
    StepUpdate,
    Total,
    Workspace,
)

# Fits follow this many steps, and then twice as many each time. Each takes the last few.
_FIRST_FIT, _LONGEST_WINDOW = 4, 4
# Below this n the first screening is left out, since it would take half an iteration's time.
_SMALL = 2000
# The share of the misfit for which a first fit is worth its transforms, since the pairs make up for
# a smaller gain; and that for which a new fit is worth bringing the pairs along.
_ADOPT, _REFIT = 0.6, 0.8
# Once a metric's eigenvalues span this, float32 would hide the small ones from the next fit.
_MOST_SPAN_IN_FLOAT32 = 2e6
# On a smaller leaf the pairs learn as much, and a fit takes as long as the whole run.
_LEAST_SIZE = 200
# Of a tree, only the largest leaves are screened.
_MOST_SCREENED = 3


class GridSearch:
    def __init__(self, space: Workspace, options: MetricOptions, is_forced: bool) -> None:
        self._space, self._is_forced = space, is_forced
        is_small = space.size < _SMALL and not (is_forced or options.is_split)
        self._steps, self._next_fit = 0, _FIRST_FIT * (1 + is_small)
        self._window: Window | None = None
        self._is_promising = False  # on this process, by the latest screening
        large = [leaf for leaf in options.leaves if leaf.size >= _LEAST_SIZE or is_forced]
        self._screened = sorted(filter(long_axes, large), key=lambda leaf: -leaf.size)[
            :_MOST_SCREENED
        ]
        self.is_possible = bool(self._screened) or options.is_split
        self.is_due = False

    def start(self, stored: Any, arrays: Mapping[str, Array]) -> None:
        self._steps, self._next_fit, window = stored
        self._window = window and Window.from_stored(self._space, window, arrays)

    def stored(self) -> tuple[Any, dict[str, Array]]:
        window, arrays = self._window.stored() if self._window else (None, {})
        return [self._steps, self._next_fit, window], arrays

    def reset(self) -> None:
        self._window, self.is_due = None, False
        while self._next_fit <= self._steps + 1:
            self._next_fit *= 2

    def observe(self, move: StepUpdate, present: Metric) -> None:
        if not (secant := move.secant):
            return
        self._steps += 1
        left = self._next_fit - self._steps
        if present.name == "kronecker":  # its fits take in any grids
            self.reset()
        elif self._window:
            self.is_due = left <= 0
            self._window.add(secant)
        elif left <= min(_LONGEST_WINDOW, self._next_fit // 2):
            self.is_due = True
            self._is_promising = present.gives_mg or self._is_forced or self._screen(secant)

    def _screen(self, secant: Secant) -> bool:
        space, factors = self._space, (secant.gmax / secant.ys, 1 / secant.gmax)

        def sample(pick: Callable[[Array], Array]) -> tuple[Array, Array]:
            return latest_step(space, pick, factors, space.v.x.dtype)

        return any(looks_like_a_grid(space.xp, leaf, sample) for leaf in self._screened)

    def refit(self, present: Metric, pairs: PairScales, total: Total) -> Metric | None:
        """The metric to go on with; None for the diagonal."""
        window, self.is_due = self._window, False
        structured = present if isinstance(present, StructuredMetric) else None
        if window is None:
            if total(np.array([float(self._is_promising)]))[0]:
                spans = [factor.span() for factor in structured.factors] if structured else []
                self._window = Window(self._space, max(spans, default=1.0) > _MOST_SPAN_IN_FLOAT32)
            else:
                self._next_fit *= 2
            return present
        self.reset()
        is_forced, share = self._is_forced, _REFIT if structured else _ADOPT
        return chosen_metric(
            present,
            lambda leaf: grid_or_diagonal(present, leaf, window.steps(leaf), is_forced),
            Rule(_REFIT if structured else math.inf, False) if is_forced else Rule(share),
            total,
        )
