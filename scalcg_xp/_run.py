"""One call of `minimize`: the parts put together, watched, and turned into a result."""

import copy
import math
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np

from scalcg_xp._agreement import require_same_iteration, require_same_terms
from scalcg_xp._algorithm.iterate import Iterate
from scalcg_xp._algorithm.line import Precision
from scalcg_xp._algorithm.loop import Descent, Ending
from scalcg_xp._algorithm.stopping import Stopping
from scalcg_xp._arrays import Array, device_scope, library_name
from scalcg_xp._checkpointing import Checkpointer
from scalcg_xp._messages import INACCURATE_DIFFERENCES, describe, describe_unresolved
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
            self._resumed = state._header
        check_budget(self._objective, state)
        if state is None:
            return {"x": x0}
        with np.errstate(all="ignore"):
            return {name: variables.real(vector) for name, vector in state._vectors.items()}

    def execute(self) -> Result:
        team, supervisor, stopping = self._team, self._supervisor, self._agree()
        limits = np.finfo(self._variables.precision)
        precision = Precision(float(limits.eps), float(limits.max))
        descent = Descent(self._method, stopping, team.share(self._layer), supervisor, precision)
        with ExitStack() as protection:
            if self._file:
                every = self._settings.checkpoint_every
                writer = supervisor.checkpointer = Checkpointer(
                    self._file, every, team, self._capture
                )
                protection.enter_context(writer.protecting(lambda: self._objective.running))
            if self._resumed:
                supervisor.it = copy.copy(self._resumed.iterate)
            ending = descent.resume(supervisor.it) if supervisor.it else descent.start()
            with team.together():
                return self._result(ending, descent.it, stopping)

    def _agree(self) -> Stopping:
        settings, team = self._settings, self._team
        total_n = sum(team.gather(self._variables.n))
        if total_n == 0:
            raise ValueError("x0 is empty: there must be at least one variable.")
        stopping = settings.stopping(self._method, self._variables, total_n)
        terms = {
            "the method or its options": self._method,
            "the dtype": self._variables.precision,
            "the tolerances or limits": (stopping, settings.maxfev),
            "whether they write a checkpoint": self._file is not None,
        }
        require_same_terms(team, terms)
        require_same_iteration(team, self._resumed)
        return stopping

    def _capture(self) -> State | None:
        """The state, on the layer's own arrays."""
        it, objective, variables = self._supervisor.it, self._objective, self._variables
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
        objective, variables, history = self._objective, self._variables, self._supervisor.history
        status, tolerance = ending.status, stopping.tolerance(it)
        message = describe(ending, tolerance, variables.precision, it.nit)
        if status is Status.CONVERGED and objective.resolution > tolerance:
            status, message = Status.STALLED, describe_unresolved(objective.resolution, tolerance)
        elif status is Status.BAD_GRADIENT and objective.calls_per_evaluation > 1:
            status, message = Status.STALLED, INACCURATE_DIFFERENCES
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
            history=history.columns() if history else None,
            state=self._capture(),
        )
        if self._settings.return_all:
            vars(result)["allvecs"] = self._supervisor.points
        if self._settings.disp and self._team.rank == 0:
            print(f"{message}\nf = {ending.f:.10g}, {it.nit} iterations, {result.nfev} evaluations")
        return result
