"""A run's dealings with stored states: where it starts from, and what it leaves behind."""

import copy
from collections.abc import Callable
from functools import partial

import numpy as np

from scalcg_xp._algorithm import Iterate
from scalcg_xp._arrays import Array
from scalcg_xp._checkpoints.format import Header
from scalcg_xp._checkpoints.resuming import check_budget, own_file, sample_of, state_to_resume
from scalcg_xp._checkpoints.state import State
from scalcg_xp._checkpoints.writer import Writer
from scalcg_xp._input import Settings, Variables
from scalcg_xp._objective import Objective
from scalcg_xp._ranks import Team
from scalcg_xp._vectors import LocalLayer


class Keeper:
    def __init__(
        self,
        settings: Settings,
        method: str,
        variables: Variables,
        objective: Objective,
        team: Team,
    ) -> None:
        self._settings, self._variables = settings, variables
        self._objective, self._team = objective, team
        self._header = partial(Header, method, variables.shape, variables.is_complex)
        self._method = method
        self._x0_sample: list[float] | None = None
        checkpoint = settings.checkpoint
        self.file = None if checkpoint is None else own_file(checkpoint, "checkpoint", team)
        self.resumed: Iterate | None = None

    def starting_vectors(self, x0: Array) -> dict[str, Array]:
        """x0, or the vectors of the state to resume, whose scalars become `resumed`."""
        objective, variables = self._objective, self._variables
        self._x0_sample = sample_of(x0) if self.file else None
        state = state_to_resume(
            self._settings.state, self.file, self._x0_sample, self._method, variables, self._team
        )
        if state:
            objective.nfev, objective.njev = state.nfev, state._header.njev
            self.resumed = copy.deepcopy(state._header.iterate)
        check_budget(objective, state)
        if state is None:
            return {"x": x0}
        with np.errstate(all="ignore"):
            return {name: variables.real(vector) for name, vector in state._vectors.items()}

    def capture(self, it: Iterate | None, layer: LocalLayer) -> State | None:
        """The state, on the layer's own arrays; None while there is no whole one."""
        if it is None or not layer.intact:
            return None
        header = self._header(self._objective.nfev, self._objective.njev, it, self._x0_sample)
        return State(header, {name: layer.borrow(name) for name in header.vector_names()})

    def writer(self, capture: Callable[[], State | None]) -> Writer | None:
        if self.file is None:
            return None
        return Writer(self.file, self._settings.checkpoint_every, self._team, capture)
