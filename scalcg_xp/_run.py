"""One call of `minimize`: the parts put together, watched, and turned into a result."""

import copy
import math
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np

from scalcg_xp._algorithm.iterate import Iterate
from scalcg_xp._algorithm.line import Precision
from scalcg_xp._algorithm.loop import Descent, Ending
from scalcg_xp._algorithm.stopping import Stopping
from scalcg_xp._arrays import Array, device_scope, library_name
from scalcg_xp._checkpointing import Checkpointer
from scalcg_xp._messages import describe, describe_unresolved
from scalcg_xp._objective import Objective
from scalcg_xp._result import Backend, Result
from scalcg_xp._resuming import check_budget, own_file, sample_of, state_to_resume
from scalcg_xp._settings import Settings, method_name
from scalcg_xp._state import Header, State
from scalcg_xp._status import SUCCESSES, Status
from scalcg_xp._supervisor import Supervisor
from scalcg_xp._team import Team
from scalcg_xp._variables import prepare
from scalcg_xp._vectors.choice import choose_kernels
from scalcg_xp._vectors.layer import LocalLayer


class Run:
    """Building one checks all input, and involves no other rank."""

    def __init__(
        self,
        fun: Callable[..., Any],
        x0: object,
        args: object,
        method: object,
        jac: object,
        settings: Settings,
        team: Team,
        cleanup: ExitStack,
    ) -> None:
        self._settings, self._team = settings, team
        self._method_name = method_name(method)
        self._method = settings.method(self._method_name)
        if team.size > 1 and not (jac is True or callable(jac)):
            raise ValueError("With comm=, pass jac=True or a function: one rank cannot derive it.")
        variables, flat = prepare(x0, settings.xp, settings.device, settings.dtype)
        self._variables = variables
        cleanup.enter_context(device_scope(variables.xp, variables.device))
        scale = None if settings.x_scale is None else variables.flat_scale(settings.x_scale)
        self._objective = Objective(fun, args, jac, variables, scale, settings.maxfev or math.inf)
        start = self._find_start(flat) | ({} if scale is None else {"scale": scale})

        kernels, bridge, name, why = choose_kernels(settings.kernels, variables.xp, flat)
        self._backend = Backend.of(
            library_name(variables.xp),
            str(variables.device),
            name,
            [variables.why_this_library, why],
        )
        cleanup.enter_context(bridge.scope())
        cleanup.callback(kernels.release)
        self._layer = LocalLayer(self._objective, kernels, bridge, start)
        self._supervisor = Supervisor(
            settings, team, self._objective, lambda: variables.unflatten(self._layer.copy_of_x())
        )
        cleanup.callback(self._supervisor.close)

    def _find_start(self, x0: Array) -> dict[str, Array]:
        settings, variables = self._settings, self._variables
        self._file = self._x0_sample = self._resumed = None
        if settings.checkpoint is not None:
            self._file = own_file(settings.checkpoint, "checkpoint", self._team)
            self._x0_sample = sample_of(x0)
        state = state_to_resume(
            settings.state, self._file, self._x0_sample, self._method_name, variables, self._team
        )
        if state:
            self._objective.nfev, self._objective.njev = state.nfev, state._header.njev
            self._resumed = copy.copy(state._header.iterate)
        check_budget(self._objective, state)
        if state is None:
            return {"x": x0}
        with np.errstate(all="ignore"):
            return {name: variables.real(vector) for name, vector in state._vectors.items()}

    def execute(self) -> Result:
        stopping = self._agree()
        layer, team, supervisor = self._layer, self._team, self._supervisor
        limits = np.finfo(self._variables.precision)
        precision = Precision(float(limits.eps), float(limits.max))
        descent = Descent(self._method, stopping, team.share(layer), supervisor, precision)
        with ExitStack() as protection:
            if self._file:
                every = self._settings.checkpoint_every
                supervisor.checkpointer = Checkpointer(self._file, every, team, self._capture)
                protection.enter_context(
                    supervisor.checkpointer.protecting(lambda: self._objective.running)
                )
            ending = descent.resume(self._resumed) if self._resumed else descent.start()
        with team.together():
            result = self._result(ending, descent.it, stopping)
        if self._settings.disp and team.rank == 0:
            print(result.message)
            print(f"f = {result.fun:.10g} after {result.nit} iterations, {result.nfev} evaluations")
        return result

    def _agree(self) -> Stopping:
        """Ranks that differ in anything that steers the run would part ways, and hang."""
        settings, it, team = self._settings, self._resumed, self._team
        total_n = sum(team.gather(self._variables.n))
        if total_n == 0:
            raise ValueError("x0 is empty: there must be at least one variable.")
        stopping = settings.stopping(self._method, self._variables, total_n)
        terms = {
            "the method or its options": (self._method_name, self._method),
            "the dtype": self._variables.precision,
            "the tolerances or limits": (stopping, settings.maxfev),
            "whether they write a checkpoint": self._file is not None,
        }
        positions = team.gather((terms, it and (it.nit, self._objective.nfev, it.f)))
        for rank, (their_terms, _) in enumerate(positions):
            for subject in (key for key in terms if their_terms[key] != positions[0][0][key]):
                raise ValueError(f"rank {rank} and rank 0 differ in {subject}: pass all the same.")
        if len({position for _, position in positions}) > 1:
            found = ", ".join(
                f"rank {rank} " + (f"at iteration {position[0]}" if position else "missing")
                for rank, (_, position) in enumerate(positions)
            )
            raise ValueError(
                f"The checkpoints are not from one iteration of one run ({found}). They were "
                "left as they are: restore a matching set, or delete them all."
            )
        return stopping

    def _capture(self) -> State | None:
        """The state, on the layer's own arrays."""
        it, objective, variables = (
            self._supervisor.it or self._resumed,
            self._objective,
            self._variables,
        )
        if it is None or not self._layer.intact:
            return None
        header = Header(
            self._method_name,
            variables.shape,
            variables.is_complex,
            objective.nfev,
            objective.njev,
            it,
            self._x0_sample,
        )
        return State(header, {name: self._layer.borrow(name) for name in header.vector_names()})

    def _result(self, ending: Ending, it: Iterate, stopping: Stopping) -> Result:
        objective, variables = self._objective, self._variables
        status, tolerance = ending.status, stopping.tolerance(it)
        message = describe(ending, tolerance, variables.precision, it.nit)
        if status is Status.CONVERGED and objective.resolution > tolerance:
            status, message = Status.STALLED, describe_unresolved(objective.resolution, tolerance)
        x, gradient = self._layer.solution(ending.at_trial)
        result = Result(
            message=message + self._team.blame(status),
            success=status in SUCCESSES,
            status=status,
            fun=ending.f,
            x=variables.unflatten(x),
            jac=variables.unflatten(gradient),
            nit=it.nit,
            nfev=objective.nfev,
            njev=objective.njev,
            nrestart=it.nrestart,
            backend=self._backend,
            history=self._supervisor.history and self._supervisor.history.columns(),
            state=self._capture(),
        )
        if self._settings.return_all:
            vars(result)["allvecs"] = self._supervisor.points
        return result
