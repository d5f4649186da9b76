"""SCALCG as a `torch.optim` optimizer. Importing this module imports torch."""

from collections.abc import Callable, Iterable
from typing import Any

import torch

from scalcg_xp._bounds import Bounds
from scalcg_xp._checkpoints import State
from scalcg_xp._frontends.parameters import Parameters
from scalcg_xp._minimize import minimize

__all__ = ["SCALCG"]

# The calls beyond max_eval that a line search may take to finish. LBFGS's search allows 25.
_OVERRUN = 20


class SCALCG(torch.optim.Optimizer):  # type: ignore[misc]
    """Takes the place of `torch.optim.LBFGS`, with its arguments.

    Args:
        params: The parameters, in one group and on one device.
        lr, line_search_fn: Accepted without effect: the step length is always searched for.
        max_iter, max_eval: Limits on each `step`; the second is 1.25 times the first by default.
            A line search that has begun may finish.
        tolerance_grad: A `step` ends when max|g| is at most this.
        tolerance_change: A `step` ends when an iteration changes the loss by less than this.
        history_size, memory: Two names for the most pairs to keep. The default suits the size.
        bounds: `Bounds(lower, upper)`. A side is None, a number, or a list with an entry for
            each parameter.
        max_step: The most that any entry of a parameter may move in one iteration or trial.
    """

    def __init__(
        self,
        params: Iterable[Any],
        lr: float = 1,
        max_iter: int = 20,
        max_eval: int | None = None,
        tolerance_grad: float = 1e-7,
        tolerance_change: float = 1e-9,
        history_size: int | None = None,
        line_search_fn: str | None = None,
        *,
        bounds: Any = None,
        memory: int | str | None = None,
        max_step: float | None = None,
    ) -> None:
        if not lr >= 0:
            raise ValueError(f"lr must be zero or more, not {lr}.")
        if line_search_fn not in (None, "strong_wolfe"):
            raise ValueError(
                f"line_search_fn must be None or 'strong_wolfe', not {line_search_fn!r}."
            )
        if None not in (history_size, memory):
            raise ValueError("history_size and memory are the same thing: pass only one.")
        defaults = {
            "lr": lr,
            "max_iter": max_iter,
            "max_eval": max_iter * 5 // 4 if max_eval is None else max_eval,
            "tolerance_grad": tolerance_grad,
            "tolerance_change": tolerance_change,
            "history_size": history_size if memory is None else memory,
            "line_search_fn": line_search_fn,
            "max_step": max_step,
        }
        super().__init__(params, defaults)
        # It stays out of the state_dict, which must load with weights_only.
        self.bounds = bounds

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if self.param_groups:
            raise ValueError("SCALCG, like LBFGS, takes one group of parameters: pass one list.")
        super().add_param_group(param_group)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "bounds": self.bounds}

    def step(self, closure: Callable[[], Any]) -> Any:
        """Run up to `max_iter` iterations, and return the closure's first loss.

        The parameters are left at a point where the closure has been evaluated.
        """
        (group,) = self.param_groups
        with torch.no_grad():
            parameters = Parameters(group["params"], closure)
            if not parameters.free:
                return parameters.loss()
            stored = self.state[group["params"][0]]
            bounds = (
                parameters.flat_bounds(self.bounds)
                if isinstance(self.bounds, Bounds)
                else self.bounds
            )
            x = parameters.start(bounds)
            try:
                x = self._descend(group, stored, parameters, bounds)
            finally:
                parameters.write(x)
        return parameters.first_loss

    def _descend(
        self, group: dict[str, Any], stored: dict[str, Any], parameters: Parameters, bounds: Any
    ) -> Any:
        x, f, state = parameters.x0, parameters.f0, None
        if stored.get("layout") == parameters.layout:
            state = State._from_plain(stored["run"])
            if not (f == stored["loss"] and state._is_at(x)):
                state = state._moved_to(x)
        nit, nfev = (state.nit, state.nfev) if state else (0, 0)

        def watch(intermediate_result: Any) -> None:
            nonlocal f
            change, f = abs(intermediate_result.fun - f), intermediate_result.fun
            # One call is left to confirm a point that the run has slid to.
            spent = parameters.calls + intermediate_result.estimated >= group["max_eval"]
            if spent or change < group["tolerance_change"]:
                raise StopIteration

        result = minimize(
            parameters.objective,
            x,
            jac=True,
            bounds=bounds,
            memory=group["history_size"],
            max_step=group.get("max_step", self.defaults.get("max_step")),  # older states lack it
            gtol=group["tolerance_grad"],
            maxiter=nit + group["max_iter"],
            maxfev=nfev + group["max_eval"] + _OVERRUN,
            callback=watch,
            state=state,
        )
        stored["n_iter"] = stored.get("n_iter", 0) + result.nit - nit
        stored["func_evals"] = stored.get("func_evals", 0) + parameters.calls
        if result.state is not None:
            stored.update(run=result.state._plain(), layout=parameters.layout, loss=result.fun)
        return result.x
