"""One call of `minimize`: the parts put together and set going."""

from contextlib import ExitStack

import numpy as np

from scalcg_xp._algorithm import Precision, Stopping, descend
from scalcg_xp._arrays import device_scope
from scalcg_xp._checkpoints import Keeper, State
from scalcg_xp._input import Settings, choose_method, choose_stopping, prepare
from scalcg_xp._objective import Objective
from scalcg_xp._ranks import Team, require_same_iteration, require_same_terms
from scalcg_xp._vectors import LocalLayer, choose_kernels
from scalcg_xp._watching import Backend, Result, Supervisor, conclude


class Run:
    """Building one checks all input, and involves no other rank."""

    def __init__(self, settings: Settings, team: Team, cleanup: ExitStack) -> None:
        self._settings, self._team = settings, team
        self._method = choose_method(settings)
        if team.size > 1 and not (settings.jac is True or callable(settings.jac)):
            raise ValueError("With comm=, pass jac=True or a function: one rank cannot derive it.")
        variables, flat = prepare(settings.x0, settings.xp, settings.device, settings.dtype)
        self._variables = variables
        cleanup.enter_context(device_scope(variables.xp, variables.device))
        scale = None if settings.x_scale is None else variables.flat_scale(settings.x_scale)
        objective = self._objective = Objective(
            settings.fun, settings.args, settings.jac, variables, scale, settings.maxfev
        )
        self._keeper = Keeper(settings, self._method.name, variables, objective, team)
        start = self._keeper.starting_vectors(flat) | ({} if scale is None else {"scale": scale})

        choice = choose_kernels(settings.kernels, variables.xp, flat)
        self._backend = Backend.of(variables, choice)
        cleanup.enter_context(choice.bridge.scope())
        cleanup.callback(choice.kernels.release)
        self._layer = LocalLayer(objective, choice.kernels, choice.bridge, start)
        self._supervisor = Supervisor(
            settings,
            team,
            objective,
            lambda: variables.unflatten(self._layer.copy_of_x()),
            self._keeper.writer(self._capture),
        )
        cleanup.callback(self._supervisor.close)

    def execute(self) -> Result:
        team, supervisor, stopping = self._team, self._supervisor, self._agree()
        limits = np.finfo(self._variables.precision)
        precision = Precision(float(limits.eps), float(limits.max))
        layer, resumed = team.share(self._layer), self._keeper.resumed
        with supervisor.watching(resumed):
            ending = descend(self._method, stopping, precision, layer, supervisor, resumed)
            with team.together():
                x, jac = map(self._variables.unflatten, self._layer.solution(ending.at_trial))
                fields = conclude(ending, stopping, self._variables, self._objective, team)
                result = Result(
                    x=x, jac=jac, backend=self._backend, state=self._capture(), **fields
                )
                return supervisor.report(result)

    def _agree(self) -> Stopping:
        settings, team = self._settings, self._team
        total_n = sum(team.gather(self._variables.n))
        if total_n == 0:
            raise ValueError("x0 is empty: there must be at least one variable.")
        stopping = choose_stopping(settings, self._method, self._variables, total_n)
        terms = {
            "the method or its options": self._method,
            "the dtype": self._variables.precision,
            "the tolerances or limits": (stopping, settings.maxfev),
            "whether they write a checkpoint": self._keeper.file is not None,
        }
        require_same_terms(team, terms)
        require_same_iteration(team, self._keeper.resumed, self._objective.nfev)
        return stopping

    def _capture(self) -> State | None:
        return self._keeper.capture(self._supervisor.it, self._layer)
