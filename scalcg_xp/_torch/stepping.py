"""The run behind the torch optimizer, from one step to the next. Importing this imports torch."""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch

from scalcg_xp._basics.arrays import Array
from scalcg_xp._basics.status import Status
from scalcg_xp._checkpoints import State
from scalcg_xp._distributed import ProcessGroup
from scalcg_xp._input import Settings
from scalcg_xp._run import RunInSteps, StepResult
from scalcg_xp._torch.options import Options
from scalcg_xp._torch.parameters import Parameters
from scalcg_xp._torch.relay import Relay
from scalcg_xp._vectors import Box

_T = TypeVar("_T")

# The calls beyond max_eval that a line search may take to finish. LBFGS's search allows 25.
_OVERRUN = 20
# A step that lowers the loss by fewer roundings than this has not moved. A well-computed loss is
# off by half as many.
_ROUNDINGS = 16
# A gradient whose norm is this close to the last one counts as the same. A GPU's sums may vary.
_SAME_NORM = 1e-4


class LiveRun:
    """It stands in `state[p]["run"]`. A copy or a pickle of it is a snapshot of plain data."""

    def __init__(
        self, parameters: Parameters, options: Options, precond: Any, state: State | None
    ) -> None:
        self.relay, self._terms = Relay(), _terms(parameters, options, precond)
        self._box, self._graph, self.relay.parameters = parameters.box, parameters.graph, parameters
        settings = Settings(
            self.relay.objective,
            parameters.x0,
            jac=True,
            bounds=parameters.bounds,
            memory=options.history_size,
            precond=self.relay.flat(precond) if callable(precond) else precond,
            graph=parameters.graphs(),
            max_step=options.max_step,
            gtol=0.0,
            callback=self.relay.watch,
            state=state,
        )
        self.run = RunInSteps(settings, parameters.ranks or ProcessGroup(), parameters.leaves())
        self._known_shortage = ""

    def __del__(self) -> None:
        """A `weakref.finalize` would keep the run alive, and so any owner of its `precond`."""
        if hasattr(self, "run"):
            self.run.close()

    def suits(self, parameters: Parameters, options: Options, precond: Any) -> bool:
        is_alike = self._graph is parameters.graph and _same(self._box, parameters.box)
        return is_alike and self._terms == _terms(parameters, options, precond)

    def warn_of_shortage(self) -> None:
        """Once for each new loss to a lack of memory, since a step returns no message."""
        shortage = self.run.shortage()
        if shortage and shortage != self._known_shortage:
            self._known_shortage = shortage
            warnings.warn(f"SCALCG ran out of memory.{shortage}", RuntimeWarning, stacklevel=2)

    def snapshot(self) -> dict[str, Any] | None:
        if (state := self.run.state()) is None:
            return None
        plain = state._plain()
        return plain | {"vectors": {name: a.clone() for name, a in plain["vectors"].items()}}

    def __reduce__(self) -> Any:
        return dict, (self.snapshot() or {},)


def _terms(parameters: Parameters, options: Options, precond: Any) -> tuple[Any, ...]:
    """What a run is built for."""
    x, ranks, shapes = parameters.x0, parameters.ranks, [p.shape for p in parameters.free]
    return (
        shapes,
        x.dtype,
        x.device,
        ranks and ranks.group,
        options.history_size,
        options.max_step,
        precond,
    )


def _same(a: Box | None, b: Box | None) -> bool:
    if not (a and b):
        return a is b
    return all(
        type(p) is type(q) and (p == q if isinstance(p, float) else torch.equal(p, q))
        for p, q in zip(a, b, strict=True)
    )


def with_room(stored: dict[str, Any], work: Callable[[], _T]) -> _T:
    """Call `work`, and free pairs if memory runs out in it."""
    live = stored.get("run")
    if not isinstance(live, LiveRun):
        return work()
    returned = live.run.with_room(work)
    live.warn_of_shortage()
    return returned


class _Findings(NamedTuple):
    """What has changed since the last step, on any rank."""

    loss: float  # the mean
    has_slope: bool
    other_variables: bool
    other_terms: bool
    other_gradient: bool
    has_moved: bool


def _findings(
    stored: dict[str, Any], parameters: Parameters, gradient: Array, options: Options, precond: Any
) -> _Findings:
    live, x, norm, ranks = stored.get("run"), parameters.x0, _norm(gradient), parameters.ranks
    is_known = bool(live) and stored.get("layout") == _layout(parameters)
    suits = is_known and isinstance(live, LiveRun) and live.suits(parameters, options, precond)
    if isinstance(live, LiveRun) and suits:
        is_at_x = live.run.is_at(x)
    else:
        is_at_x = is_known and torch.equal(_state_of(live)._vectors["x"].to(x), x)
    is_same = math.isclose(norm, stored.get("gradient_norm", norm), rel_tol=_SAME_NORM)
    is_same &= stored.get("zeros") in (None, _zeros(gradient))
    flags = [norm != 0 or bool(gradient.any()), not is_known, not suits, not is_same, not is_at_x]
    if not ranks:
        return _Findings(float(parameters.loss_at_x0), *flags)
    # Replicas must have the same gradient, which a sum of its bits shows.
    bits = float(gradient.view(torch.int32).sum(dtype=torch.int64) % 2**31) * (ranks.size == 1)
    rows = ranks.rows(np.array([bits, float(parameters.loss_at_x0), *flags]))
    if (rows[:, 0] != rows[0, 0]).any():
        raise RuntimeError(
            "The ranks share a DistributedDataParallel model, but their gradients differ. Put "
            "every parameter of the optimizer inside that model, and leave out no_sync."
        )
    return _Findings(float(rows[:, 1].mean()), *map(bool, rows[:, 2:].max(axis=0)))


def _norm(gradient: Array) -> float:
    return float(torch.linalg.vector_norm(gradient))


def _zeros(gradient: Array) -> int:
    return int(gradient.numel() - torch.count_nonzero(gradient))


def _layout(parameters: Parameters) -> list[list[int]]:
    """A shard's also has its number, so that no rank goes on from another's state."""
    ranks = parameters.ranks
    return parameters.layout + ([[ranks.rank, ranks.size]] if ranks and ranks.size > 1 else [])


def _state_of(run: Any) -> State:
    state = run.run.state() if isinstance(run, LiveRun) else State._from_plain(run)
    assert state  # a run that has none is not kept
    return state


def take_step(
    stored: dict[str, Any], parameters: Parameters, options: Options, precond: Any
) -> int:
    """Returns the iterations to count. As in LBFGS, a step that cannot move counts one."""
    x, gradient = parameters.x0, with_room(stored, parameters.gradient)
    found = _findings(stored, parameters, gradient, options, precond)
    if not found.has_slope:
        parameters.closure.require_gradient(parameters.loss_at_x0)
    if found.other_variables:
        stored.pop("run", None)
    if found.other_terms:
        state = _state_of(stored["run"]) if "run" in stored else None
        stored["run"] = LiveRun(parameters, options, precond, state)
        del state
    live = stored["run"]
    if found.has_moved or found.other_gradient or found.loss != stored.get("loss"):
        live.run.move_to(x)
    stored.update(layout=_layout(parameters), loss=math.nan)  # until the step has ended
    live.relay.begin(live.run, parameters, options, found.loss, gradient)
    del gradient
    is_whole = False
    try:
        step = live.run.step(options.max_iter, options.max_eval + _OVERRUN, options.tolerance_grad)
        x, is_whole = step.x, True
    except KeyboardInterrupt:
        x = live.relay.best_point()
        raise
    finally:
        parameters.write(x)
        torch.clear_autocast_cache()
        live.relay.end()
        # An error outside the closure may have cut an update short.
        if not ((is_whole or parameters.closure.is_running) and live.run.can_go_on):
            del stored["run"]
    stored.update(
        loss=step.termination.f, gradient_norm=_norm(step.gradient), zeros=_zeros(step.gradient)
    )
    live.warn_of_shortage()
    return _iterations_to_count(live.run, step, found.loss, options)


def _iterations_to_count(
    run: RunInSteps, step: StepResult, first_loss: float, options: Options
) -> int:
    status, f, nit = step.termination.status, step.termination.f, step.termination.it.nit
    if status is Status.BAD_GRADIENT and not f < first_loss:
        warnings.warn(f"SCALCG could not move: {run.message(step)}", RuntimeWarning, stacklevel=2)
    if nit == 0 and status is Status.CONVERGED:
        return 0  # it started at a minimum
    has_fallen = first_loss - f > _ROUNDINGS * torch.finfo(step.x.dtype).eps * abs(f)
    return max(1, step.iterations) if has_fallen else int(options.max_iter > 0)
