"""Finding the state that a run starts from, and capturing the one that it has reached."""

import copy
from collections import UserDict
from collections.abc import Callable, Mapping

import numpy as np

from scalcg_xp._algorithm import Iterate, Method
from scalcg_xp._arrays import Array
from scalcg_xp._checkpoints.adapting import adapt
from scalcg_xp._checkpoints.format import Header
from scalcg_xp._checkpoints.resuming import check_budget, own_file, sample_of, state_to_resume
from scalcg_xp._checkpoints.state import State
from scalcg_xp._checkpoints.writer import Writer
from scalcg_xp._distributed import ProcessGroup
from scalcg_xp._input import Settings, Variables
from scalcg_xp._objective import Objective
from scalcg_xp._vectors import LocalLayer, is_of_a_pair


class Checkpointer:
    def __init__(
        self,
        settings: Settings,
        method: Method,
        variables: Variables,
        x0: Array,
        objective: Objective,
        group: ProcessGroup,
    ) -> None:
        """Finds the state to resume, if there is one."""
        self._settings, self._method, self._variables = settings, method, variables
        self._objective, self._group = objective, group
        checkpoint = settings.checkpoint
        self.file = None if checkpoint is None else own_file(checkpoint, "checkpoint", group)
        self._x0_sample = sample_of(x0) if self.file else None
        state = state_to_resume(
            settings.state, self.file, self._x0_sample, method.name, variables, group
        )
        self.resumed: Iterate | None = None
        self._start = {"x": x0}
        if state:
            objective.resume(state.nfev, state._header.njev, state._header.differences)
            self.resumed, self._start = copy.deepcopy(state._header.iterate), dict(state._vectors)
        check_budget(objective, state)

    @np.errstate(all="ignore")
    def initial_vectors(self, method: Method, pair_precision: str) -> Mapping[str, Array]:
        """The vectors to start from, on the device. This object then lets go of them."""
        start, self._start = self._start, {}
        if self.resumed is None:
            return start
        adapt(self.resumed, start, method)
        return _Moved(start, self._variables, pair_precision)

    def capture(self, it: Iterate | None, layer: LocalLayer) -> State | None:
        """The state, on the layer's own arrays; None before x0 is evaluated or in mid-update.

        It is valid until the run goes on.
        """
        if it is None or not layer.intact:
            return None
        method, variables, objective = self._method, self._variables, self._objective
        header = Header(
            method.name,
            variables.shape,
            variables.is_complex,
            objective.nfev,
            objective.njev,
            iterate=it,
            x0_sample=self._x0_sample,
            layout=variables.layout,
            preconditioned=layer.is_preconditioned,
            differences=objective.saved_differences,
        )
        return State(header, _Borrowed(header.vector_names(), layer))

    def writer(self, capture: Callable[[], State | None]) -> Writer | None:
        if self.file is None:
            return None
        return Writer(self.file, self._settings.checkpoint_every, self._group, capture)


class _Borrowed(UserDict[str, Array]):
    """A vector is taken when it is read. On JAX that copies a pair, so few may be alive at once."""

    def __init__(self, names: list[str], layer: LocalLayer) -> None:
        super().__init__(dict.fromkeys(names))
        self._layer = layer

    def __getitem__(self, name: str) -> Array:
        return self._layer.borrow(name)


class _Moved(UserDict[str, Array]):
    """A vector goes to the device when it is read, so the state is never there twice over."""

    def __init__(self, vectors: dict[str, Array], variables: Variables, narrow: str) -> None:
        super().__init__(vectors)
        self._variables, self._narrow = variables, narrow

    @np.errstate(all="ignore")
    def __getitem__(self, name: str) -> Array:
        is_narrow = is_of_a_pair(name) or name in ("diagonal", "shadow")
        return self._variables.real(self.data[name], self._narrow if is_narrow else None)
