"""What a run that outlives a step calls: that step's closure and limits. It imports torch."""

import math
from collections.abc import Callable
from typing import Any

from scalcg_xp._basics.arrays import Array
from scalcg_xp._run import RunInSteps
from scalcg_xp._torch.closure import StaleLossCheck
from scalcg_xp._torch.options import Options
from scalcg_xp._torch.parameters import Parameters


class Relay:
    """Between steps it holds nothing, and so keeps no closure alive."""

    parameters: Parameters

    def begin(
        self, run: RunInSteps, parameters: Parameters, options: Options, f: float, gradient: Array
    ) -> None:
        self._run, self.parameters, self._options, self._f = run, parameters, options, f
        self._first: tuple[Any, Array] | None = parameters.loss_at_x0, gradient
        self._check_loss = StaleLossCheck(parameters.x0, f, gradient)
        self._best = f, parameters.x0
        self._latest: Array | None = None

    def end(self) -> None:
        vars(self).clear()

    def objective(self, x: Array) -> tuple[Any, Array]:
        parameters, first, self._first = self.parameters, self._first, None
        if first and self._run.is_evaluating_x:
            return first
        self.best_point()
        parameters.write(x)
        loss = parameters.closure()
        if not parameters.ranks:  # one rank's own loss may well be constant
            self._check_loss(x, loss)
        self._latest, self._run.latest_f = x, math.nan
        return loss, parameters.gradient()

    def best_point(self) -> Array:
        """Among those of this step whose evaluation is finished."""
        if self._latest is not None and self._run.latest_f < self._best[0]:
            self._best = self._run.latest_f, self._latest
        self._latest = None
        return self._best[1]

    def watch(self, intermediate_result: Any) -> None:
        change, self._f = abs(intermediate_result.fun - self._f), intermediate_result.fun
        # One call is left to confirm a point that the run has slid to.
        calls = self.parameters.closure.calls + intermediate_result.estimated
        if calls >= self._options.max_eval or change < self._options.tolerance_change:
            raise StopIteration

    def flat(self, precond: Callable[[list[Array]], list[Array]]) -> Callable[[Array], Array]:
        return lambda v: self.parameters.joined(precond(self.parameters.split(v)))
