"""SCALCG as a `torch.optim` optimizer. Importing this module imports torch."""

import warnings
from collections.abc import Callable, Iterable
from numbers import Real
from typing import Any, NamedTuple

import torch

from scalcg_xp._basics.memory import is_out_of_memory
from scalcg_xp._basics.status import Status
from scalcg_xp._checkpoints import State
from scalcg_xp._input import checks
from scalcg_xp._minimize import minimize
from scalcg_xp._torch.parameters import Parameters
from scalcg_xp._torch.replicas import may_have_replicas
from scalcg_xp._vectors import is_of_a_pair

__all__ = ["SCALCG"]

# The calls beyond max_eval that a line search may take to finish. LBFGS's search allows 25.
_OVERRUN = 20
# A step that lowers the loss by fewer roundings than this has not moved. A well-computed loss is
# off by half as many.
_ROUNDINGS = 16


class _Options(NamedTuple):
    """Those of a group, checked under the names that the caller knows."""

    max_iter: float
    max_eval: float
    tolerance_grad: float
    tolerance_change: float
    history_size: int | str
    max_step: float | None

    @classmethod
    def of(cls, group: dict[str, Any]) -> "_Options":
        def tolerance(name: str) -> float:
            value = group[name]
            return 0.0 if isinstance(value, Real) and value < 0 else checks.number(name, value)

        # A state_dict of an earlier release has no max_step.
        pairs, max_step = group["history_size"], group.get("max_step")
        return cls(
            checks.count("max_iter", group["max_iter"]),
            checks.count("max_eval", group["max_eval"]),
            tolerance("tolerance_grad"),
            tolerance("tolerance_change"),
            "auto" if pairs is None else checks.memory("history_size (or memory)", pairs),
            None if max_step is None else checks.length("max_step", max_step),
        )


class SCALCG(torch.optim.Optimizer):  # type: ignore[misc]
    """Takes the place of `torch.optim.LBFGS`, with its arguments.

    Args:
        params: The parameters, on one device. Groups of them must have equal options.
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
    """

    _pairs_that_fit: int | None = None  # known once memory has run out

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
        # It stays out of the state_dict, which must load with weights_only.
        self.bounds = bounds

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        super().add_param_group(param_group)
        try:
            self._options()
        except (TypeError, ValueError):
            self.param_groups.pop()
            raise

    def _options(self) -> _Options:
        """All groups form one problem. They are read for each step, as they may have changed."""
        first, *others = self.param_groups
        for k, group in enumerate(others, start=1):
            for name in ("lr", "line_search_fn", *_Options._fields):
                if group.get(name) != first.get(name):
                    raise ValueError(
                        f"Group {k} has {name}={group.get(name)}, but group 0 has "
                        f"{first.get(name)}. Make them equal: all groups form one problem."
                    )
        return _Options.of(first)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "bounds": self.bounds}

    def step(self, closure: Callable[[], Any]) -> Any:
        """Run up to `max_iter` iterations, and return the closure's first loss.

        The parameters are left at a point where the closure has been evaluated.
        """
        options = self._options()
        listed = [p for group in self.param_groups for p in group["params"]]
        stored = self.state[listed[0]]
        while True:
            try:
                return self._step(closure, options, listed, stored)
            except Exception as error:
                # The last step's pairs are out of the reach of `minimize`, which works on a copy.
                pairs = sum(map(is_of_a_pair, stored.get("run", {}).get("vectors", ()))) // 2
                if not (pairs and is_out_of_memory(error)) or may_have_replicas():
                    raise
            del stored["run"], stored["layout"]
            self._pairs_that_fit = pairs // 2
            message = f"SCALCG ran out of memory, and goes on with at most {pairs // 2} pairs."
            warnings.warn(message, RuntimeWarning, stacklevel=3)

    def _step(
        self,
        closure: Callable[[], Any],
        options: _Options,
        listed: list[Any],
        stored: dict[str, Any],
    ) -> Any:
        if (most := self._pairs_that_fit) is not None and options.history_size != "full":
            asked = options.history_size
            options = options._replace(
                history_size=most if asked == "auto" else min(most, int(asked))
            )
        with torch.no_grad():
            parameters = Parameters(listed, closure)
            parameters.start(self.bounds)
            iterations = self._descend(options, stored, parameters) if parameters.free else 1
        stored["n_iter"] = stored.get("n_iter", 0) + iterations
        stored["func_evals"] = stored.get("func_evals", 0) + parameters.closure.calls
        return parameters.first_loss

    def _descend(self, options: _Options, stored: dict[str, Any], parameters: Parameters) -> int:
        """Returns the iterations to count. As in LBFGS, a step that cannot move counts one."""
        x, f, state = parameters.x0, parameters.f0, None
        if stored.get("layout") == parameters.layout:
            state = State._from_plain(stored["run"])
            if not (f == stored["loss"] and state._is_at(x)):
                state = state._moved_to(x)
            elif stored.get("stalled") and self.bounds is None:  # bounds may have changed
                return 1
        nit, nfev = (state.nit, state.nfev) if state else (0, 0)

        def watch(intermediate_result: Any) -> None:
            nonlocal f
            change, f = abs(intermediate_result.fun - f), intermediate_result.fun
            # One call is left to confirm a point that the run has slid to.
            spent = parameters.closure.calls + intermediate_result.estimated >= options.max_eval
            if spent or change < options.tolerance_change:
                raise StopIteration

        try:
            result = minimize(
                parameters.objective,
                x,
                jac=True,
                bounds=parameters.bounds,
                memory=options.history_size,
                max_step=options.max_step,
                gtol=options.tolerance_grad,
                maxiter=nit + options.max_iter,
                maxfev=nfev + options.max_eval + _OVERRUN,
                callback=watch,
                state=state,
                comm=parameters.replicas,
            )
            x = result.x
        finally:
            parameters.write(x)
            torch.clear_autocast_cache()
        if result.status is Status.BAD_GRADIENT and not result.fun < parameters.f0:
            warnings.warn(f"SCALCG could not move: {result.message}", RuntimeWarning, stacklevel=5)
        if result.state is not None:
            stalled = result.status in (Status.STALLED, Status.BAD_GRADIENT)
            stored.update(
                run=result.state._plain(),
                layout=parameters.layout,
                loss=result.fun,
                stalled=stalled,
            )
        if result.nit == 0 and result.success:
            return 0  # it started at a minimum
        has_fallen = parameters.f0 - result.fun > _ROUNDINGS * torch.finfo(x.dtype).eps * abs(
            result.fun
        )
        return max(1, result.nit - nit) if has_fallen else int(options.max_iter > 0)
