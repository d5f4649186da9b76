"""SCALCG as a `torch.optim` optimizer. Importing this module imports torch."""

from collections.abc import Callable, Iterable
from types import SimpleNamespace
from typing import Any

import torch

from scalcg_xp._basics.jitting import uncompiled
from scalcg_xp._input import checks
from scalcg_xp._torch.closure import Closure
from scalcg_xp._torch.options import Options
from scalcg_xp._torch.parameters import Parameters
from scalcg_xp._torch.shards import refuse_flat_parameters
from scalcg_xp._torch.stepping import LiveRun, take_step, with_room

__all__ = ["SCALCG"]


class SCALCG(torch.optim.Optimizer):  # type: ignore[misc]
    """Takes the place of `torch.optim.LBFGS`, with its arguments.

    Args:
        params: The parameters, on one device. Their groups must agree in all options that count.
        lr, line_search_fn: Accepted without effect: the step length is always searched for.
        max_iter, max_eval: Limits on each `step`; the second is 1.25 times the first by default.
            A line search that has begun may finish.
        tolerance_grad: A `step` ends when max|g| is at most this.
        tolerance_change: A `step` ends when an iteration changes the loss by less than this.
            A negative tolerance is off.
        history_size, memory: Two names for the most pairs to keep. The default suits the size.
            "full" keeps a dense, self-scaled inverse Hessian instead.
        bounds: `Bounds(lower, upper)`. A side is None, a number, or a list with an entry for
            each parameter.
        max_step: The most that any entry of a parameter may move in one iteration or trial.
        precond: The name of a metric, as for `minimize`. Or a function from a list of tensors,
            one for each parameter that has a gradient, to M times that list.
        graph: Which rows of a parameter are neighbours, as for `minimize`. For several
            parameters, a list with a graph or None for each.
    """

    # A pickle of an earlier release has neither.
    precond: Any = None
    graph: Any = None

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
        precond: str | Callable[[list[Any]], list[Any]] | None = None,
        graph: Any = None,
    ) -> None:
        if not lr >= 0:
            raise ValueError(f"lr must be zero or more, not {lr}.")
        if line_search_fn not in (None, "strong_wolfe"):
            raise ValueError(
                f"line_search_fn must be None or 'strong_wolfe', not {line_search_fn!r}."
            )
        if None not in (history_size, memory):
            raise ValueError("history_size and memory are the same thing: pass only one.")
        checks.count("max_iter", max_iter)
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
        # These stay out of the state_dict, which must load with weights_only.
        self.bounds, self.graph = bounds, graph
        self.precond = None if precond is None else checks.precond("precond", precond)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        super().add_param_group(param_group)
        try:
            Options.of(self.param_groups)
            refuse_flat_parameters(self.param_groups[-1]["params"])
        except (TypeError, ValueError):
            self.param_groups.pop()
            raise

    def __getstate__(self) -> dict[str, Any]:
        own = {"bounds": self.bounds, "precond": self.precond, "graph": self.graph}
        return {**super().__getstate__(), **own}

    def state_dict(self) -> dict[str, Any]:
        """A snapshot, which later steps leave as it is."""
        with self.register_state_dict_post_hook(_take_snapshots, prepend=True):
            whole: dict[str, Any] = super().state_dict()
        return whole

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """The run keeps its precision, whatever that of the first parameter."""
        with (
            self.register_load_state_dict_pre_hook(_hide_runs),
            self.register_load_state_dict_post_hook(_reveal_runs, prepend=True),
        ):
            super().load_state_dict(state_dict)

    def step(self, closure: Callable[[], Any]) -> Any:
        """Run up to `max_iter` iterations, and return the closure's first loss.

        The parameters are left at a point where the closure has been evaluated.
        """
        return uncompiled(type(self)._step)(self, closure)

    def _step(self, closure: Callable[[], Any]) -> Any:
        options = Options.of(self.param_groups)  # they may have changed
        listed = [p for group in self.param_groups for p in group["params"]]
        if not listed:
            return Closure(closure, [])()
        stored = self.state[listed[0]]
        with torch.no_grad():
            parameters = Parameters(listed, closure, self.graph)
            with_room(stored, lambda: parameters.start(self.bounds))
            iterations = (
                take_step(stored, parameters, options, self.precond) if parameters.free else 1
            )
        stored["n_iter"] = stored.get("n_iter", 0) + iterations
        stored["func_evals"] = stored.get("func_evals", 0) + parameters.closure.calls
        return parameters.first_loss


# These hooks run nearest to torch's own work, so that the caller's hooks see plain tensors.


def _take_snapshots(optimizer: SCALCG, state_dict: dict[str, Any]) -> None:
    state_dict["state"] = _with_runs(state_dict["state"], _snapshot)


def _snapshot(run: Any) -> Any:
    return run.snapshot() if isinstance(run, LiveRun) else run


def _hide_runs(optimizer: SCALCG, state_dict: dict[str, Any]) -> None:
    """torch casts every tensor that it finds in a state to the dtype of its parameter."""
    state_dict["state"] = _with_runs(state_dict["state"], lambda run: SimpleNamespace(run=run))


def _reveal_runs(optimizer: SCALCG) -> None:
    optimizer.state.update(_with_runs(optimizer.state, lambda hidden: hidden.run))


def _with_runs(state: dict[Any, Any], change: Callable[[Any], Any]) -> dict[Any, Any]:
    """A copy of each parameter's state, with any run in it changed."""
    return {
        key: {name: change(value) if name == "run" else value for name, value in stored.items()}
        for key, stored in state.items()
    }
