"""One call of `minimize`: the parts put together and set going."""

from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from scalcg_xp._algorithm import Method, Precision, Stopping, descend
from scalcg_xp._checkpoints import Keeper, State
from scalcg_xp._input import Settings, box_for, choose_method, choose_stopping, prepare, sized
from scalcg_xp._objective import Objective, flat_preconditioner
from scalcg_xp._ranks import Team, require_same_iteration, require_same_terms
from scalcg_xp._vectors import Allowance, LocalLayer, choose_kernels, pair_precision
from scalcg_xp._watching import Backend, Result, Supervisor, conclude


class Run:
    """Building one checks all input, and involves no other rank."""

    def __init__(self, settings: Settings, team: Team, cleanup: ExitStack) -> None:
        self._settings, self._team = settings, team
        method = self._method = choose_method(settings)
        if team.size > 1 and not (settings.jac is True or callable(settings.jac)):
            raise ValueError("With comm=, pass jac=True or a function: one rank cannot derive it.")
        variables, flat = prepare(settings.x0, settings.xp, settings.device, settings.dtype)
        self._variables = variables
        cleanup.enter_context(variables.scope())
        self._scale = (
            None if settings.x_scale is None else variables.flat_sizes(settings.x_scale, "x_scale")
        )
        self._box = box_for(settings.bounds, variables)
        steps = settings.eps, settings.finite_diff_rel_step
        objective = self._objective = Objective(
            settings.fun,
            settings.args,
            settings.jac,
            variables,
            self._scale,
            settings.maxfev,
            self._box,
            steps,
        )
        self._precond = flat_preconditioner(settings.precond, variables)
        self._keeper = Keeper(settings, method, variables, flat, objective, team)
        narrow = pair_precision(variables.precision, variables.n)
        self._pair_precision = narrow if method.has_memory else variables.precision
        choice = choose_kernels(settings.kernels, variables.xp, flat, self._pair_precision)
        self._choice = choice
        cleanup.enter_context(choice.bridge.scope())
        cleanup.callback(choice.kernels.release)
        self._supervisor = Supervisor(
            settings,
            team,
            objective,
            variables,
            lambda: self._layer.copy_of_x(),
            self._keeper.writer(self._capture),
        )
        cleanup.callback(self._supervisor.close)
        # The supervisor refers back to the run, which would keep the vectors until a collection.
        cleanup.callback(vars(self).clear)

    def execute(self) -> Result:
        team, supervisor, variables = self._team, self._supervisor, self._variables
        method, stopping = self._agree()
        with team.together():
            self._layer = self._build_layer(method)
            was_outside = self._layer.confine()
        if self._keeper.resumed and any(team.gather(was_outside)):
            self._keeper.resumed.displace()
        limits = np.finfo(variables.precision)
        precision = Precision(variables.precision, float(limits.eps), float(limits.max))
        layer, resumed = team.share(self._layer), self._keeper.resumed
        with supervisor.watching(resumed):
            ending = descend(method, stopping, precision, layer, supervisor, resumed)
            with team.together():
                x, jac = map(variables.unflatten, self._layer.solution(ending.at_trial))
                fields = conclude(ending, stopping, variables, self._objective, team)
                fields |= {"backend": Backend.of(variables, self._choice), "state": self._capture()}
                return supervisor.report(Result(x=x, jac=jac, history=None, **fields))

    def _agree(self) -> tuple[Method, Stopping]:
        settings, team, variables = self._settings, self._team, self._variables
        sizes, bounded = zip(*team.gather((variables.n, self._box is not None)), strict=True)
        total_n = sum(sizes)
        if total_n == 0:
            raise ValueError("x0 is empty: there must be at least one variable.")
        method = sized(self._method, settings, variables.precision, total_n)
        method = replace(method, bounded=any(bounded))
        stopping = choose_stopping(settings, method, variables, total_n)
        terms = {
            "the method or its options": method,
            "the dtype": variables.precision,
            "the tolerances or limits": (stopping, settings.maxfev),
            "whether they write a checkpoint": self._keeper.file is not None,
        }
        require_same_terms(team, terms)
        require_same_iteration(team, self._keeper.resumed, self._objective.nfev)
        return method, stopping

    def _build_layer(self, method: Method) -> LocalLayer:
        precision, choice = self._pair_precision, self._choice
        # Ranks must keep the same pairs, so none may settle for fewer.
        allowance = Allowance(method.pairs, precision, method.has_memory and self._team.size == 1)
        start = self._keeper.hand_over(method, precision)
        # A preconditioner takes the place of every diagonal, the caller's included.
        geometry = None if self._precond else self._scale, self._precond, self._box
        self._scale = self._box = None  # the layer has copies
        return LocalLayer(
            self._objective, choice.kernels, choice.bridge, start, allowance, *geometry
        )

    def _capture(self) -> State | None:
        return self._keeper.capture(self._supervisor.it, self._layer)
