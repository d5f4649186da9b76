"""Finding the state that a run starts from, and capturing the one that it has reached."""

import copy
from collections import UserDict
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from scalcg_xp._algorithm import Iterate, Method
from scalcg_xp._basics.arrays import Array
from scalcg_xp._checkpoints.adapting import Changes, adapt_pairs
from scalcg_xp._checkpoints.format import Header
from scalcg_xp._checkpoints.resuming import (
    check_budget,
    own_file,
    sample_of,
    sample_of_sizes,
    state_to_resume,
)
from scalcg_xp._checkpoints.state import State
from scalcg_xp._checkpoints.writer import Writer
from scalcg_xp._distributed import ProcessGroup
from scalcg_xp._input import Settings, Variables
from scalcg_xp._objective import Objective
from scalcg_xp._vectors import LocalLayer, Metric, Workspace, is_of_a_pair


class Checkpointer:
    def __init__(
        self,
        settings: Settings,
        method: Method,
        variables: Variables,
        x0: Array,
        scale: Array | None,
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
        self._start, self._header = {"x": x0}, state and state._header
        self._scale_sample = [] if scale is None else sample_of_sizes(variables.xp, scale)
        self._stored_scale_sample = state._header.scale_sample if state else None
        if state:
            objective.resume(state.nfev, state._header.njev, state._header.differences)
            self.resumed, self._start = copy.deepcopy(state._header.iterate), dict(state._vectors)
        check_budget(objective, state)

    @np.errstate(all="ignore")
    def start(
        self, method: Method, metric: type[Metric], pair_precision: str
    ) -> tuple[Mapping[str, Any], Mapping[str, Array]]:
        """The metric's scalars and all arrays to start from. This object then lets go of them."""
        start, self._start, header = self._start, {}, self._header
        if not (self.resumed and header):
            return {}, start
        same_metric = metric.continues(method.metric, header.metric)
        adapt_pairs(self.resumed, start, method, same_metric)
        scalars = header.metric_scalars if same_metric else {}
        return scalars, _Moved(start, self._variables, pair_precision)

    def changes(self, layer: LocalLayer) -> Changes:
        """How this process's options differ from those of the resumed run."""
        return Changes.of(layer, self._stored_scale_sample, self._scale_sample)

    def capture(self, it: Iterate | None, layer: LocalLayer) -> State | None:
        """The state, on the layer's own arrays; None before x0 is evaluated or in mid-update.

        It is valid until the run goes on.
        """
        if it is None or not layer.space.intact:
            return None
        method, variables, objective = self._method, self._variables, self._objective
        metric = layer.metric.stored()
        header = Header(
            method.name,
            variables.shape,
            variables.is_complex,
            objective.nfev,
            objective.njev,
            iterate=it,
            x0_sample=self._x0_sample,
            scale_sample=self._scale_sample,
            layout=variables.layout,
            preconditioned=layer.space.v.mg is not None,
            differences=objective.saved_differences,
            metric=metric.name,
            metric_scalars=metric.scalars,
            metric_shapes={name: list(array.shape) for name, array in metric.arrays.items()},
        )
        return State(header, _Borrowed(header.vector_names(), layer.space, metric.arrays))

    def writer(self, capture: Callable[[], State | None]) -> Writer | None:
        if self.file is None:
            return None
        return Writer(self.file, self._settings.checkpoint_every, self._group, capture)


class _Borrowed(UserDict[str, Array]):
    """A vector is taken when it is read. On JAX that copies a pair, so few may be alive at once."""

    def __init__(self, names: list[str], space: Workspace, own: dict[str, Array]) -> None:
        super().__init__(dict.fromkeys(names) | own)
        self._space = space

    def __getitem__(self, name: str) -> Array:
        own, space = self.data[name], self._space
        return space.borrow(name) if own is None else space.adapter.to_caller(own)


class _Moved(UserDict[str, Array]):
    """A vector goes to the device when it is read, so the state is never there twice over."""

    def __init__(self, vectors: dict[str, Array], variables: Variables, narrow: str) -> None:
        super().__init__(vectors)
        self._variables, self._narrow = variables, narrow

    @np.errstate(all="ignore")
    def __getitem__(self, name: str) -> Array:
        return self._variables.real(self.data[name], self._narrow if is_of_a_pair(name) else None)
