"""One call of `minimize`: building the parts, running the algorithm, and making the result."""

import math
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

import numpy as np

from scalcg_xp._algorithm import Iterate, Method, Precision, Tolerances, descend
from scalcg_xp._arrays import Array
from scalcg_xp._checkpoints import Checkpointer, State
from scalcg_xp._distributed import ProcessGroup, require_same_iteration, require_same_terms
from scalcg_xp._input import (
    Settings,
    box_for,
    choose_method,
    choose_tolerances,
    prepare,
    room_for_pairs,
    sized,
)
from scalcg_xp._memory import free_bytes
from scalcg_xp._objective import Objective, flat_preconditioner
from scalcg_xp._out_of_memory import MemoryRecovery, shortage
from scalcg_xp._reporting import Backend, Monitor, Result, summarize
from scalcg_xp._vectors import (
    Choice,
    LocalLayer,
    PairBudget,
    choose_kernels,
    dense_refusal,
    pair_precision,
)

# Asking the system takes as long as a few small iterations, and below this all pairs take 10 MB.
_LEAST_N_TO_ASK_THE_HOST = 50_000


class Run:
    """The constructor checks all input, and does not communicate with other ranks."""

    def __init__(self, settings: Settings, group: ProcessGroup, cleanup: ExitStack) -> None:
        self._settings, self._group = settings, group
        method = self._method = choose_method(settings)
        if group.size > 1 and not (settings.jac is True or callable(settings.jac)):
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
            settings.has_aux,
        )
        self._precond = flat_preconditioner(settings.precond, variables)
        self._checkpointer = Checkpointer(settings, method, variables, flat, objective, group)
        narrow = pair_precision(variables.precision, variables.n)
        self._pair_precision = narrow if method.has_memory else variables.precision
        choice = choose_kernels(settings.kernels, variables.xp, flat, self._pair_precision)
        self._choice, self._room = choice, self._room_for_pairs(choice, flat)
        cleanup.enter_context(choice.adapter.scope())
        cleanup.callback(choice.kernels.release)
        self._monitor = Monitor(
            settings,
            group,
            objective,
            variables,
            lambda: self._layer.copy_of_x(),
            self._checkpointer.writer(self._borrowed_state),
        )
        cleanup.callback(self._monitor.close)
        # The monitor refers back to the run, which would keep the vectors until a collection.
        cleanup.callback(vars(self).clear)

    def _room_for_pairs(self, choice: Choice, flat: Array) -> float:
        """In bytes for each variable."""
        variables, group = self._variables, self._group
        is_small = variables.is_on_host and variables.n < _LEAST_N_TO_ASK_THE_HOST
        # Replicas must keep the same pairs, and do not compare their free memory.
        if is_small or self._settings.memory != "auto" or not group.gathers_all:
            return math.inf
        temporaries = choice.temporaries(bounded=self._box is not None)
        return room_for_pairs(free_bytes(flat), variables.n, variables.precision, temporaries)

    def execute(self) -> Result:
        group, checkpointer = self._group, self._checkpointer
        method, tolerances = self._agree()
        with group.together():
            start = checkpointer.initial_vectors(method, self._pair_precision)
            layer = self._layer = self._build_layer(method, start)
            was_outside = layer.clip_to_box()
        if checkpointer.resumed and any(group.gather(was_outside)):
            checkpointer.resumed.displace()
        recovery = MemoryRecovery(group, layer, self._monitor, method, self._capture)
        self._monitor.it = resumed = checkpointer.resumed
        if resumed and resumed.pairs:
            recovery.attempt(partial(self._load_pairs, start, resumed))
        del start  # it may be all that keeps a stored state alive
        with self._monitor.running():
            return recovery.attempt(lambda: self._solve(method, tolerances, recovery))

    def _load_pairs(self, start: Mapping[str, Array], resumed: Iterate) -> None:
        with self._group.together():
            self._layer.load_pairs(start, resumed.pairs)

    def _solve(self, method: Method, tolerances: Tolerances, recovery: MemoryRecovery) -> Result:
        group, monitor, variables = self._group, self._monitor, self._variables
        limits = np.finfo(variables.precision)
        precision = Precision(variables.precision, float(limits.eps), float(limits.max))
        layer, displaced = group.share(self._layer), recovery.has_displaced_x
        termination = descend(method, tolerances, precision, layer, monitor, monitor.it, displaced)
        with group.together():
            x, jac = map(variables.unflatten, self._layer.solution(termination.at_trial))
            fields = summarize(termination, tolerances, variables, self._objective, group)
            fields |= {"backend": Backend.of(variables, self._choice), "state": self._capture()}
            if termination.it.most_pairs >= self._layer.most_pairs < self._pairs_wanted:
                fields["message"] += shortage(self._layer.most_pairs, self._pairs_wanted)
            aux = self._objective.aux if termination.at_trial else self._objective.aux_at_x
            return monitor.report(Result(x=x, jac=jac, history=None, aux=aux, **fields))

    def _agree(self) -> tuple[Method, Tolerances]:
        settings, group, variables = self._settings, self._group, self._variables
        own = variables.n, self._box is not None, self._room
        sizes, bounded, rooms = zip(*group.gather(own), strict=True)
        total_n = sum(sizes)
        if total_n == 0:
            raise ValueError("x0 is empty: there must be at least one variable.")
        self._pairs_wanted = sized(self._method, settings, variables.precision, total_n).pairs
        method = sized(self._method, settings, variables.precision, total_n, min(rooms))
        if method.dense_size and (group.size > 1 or variables.is_sharded):
            why = "it cannot be split over ranks or devices"
            raise ValueError(dense_refusal(total_n, variables.precision, why))
        max_step = settings.max_step and settings.max_step * variables.share_of_modulus
        method = replace(method, bounded=any(bounded), max_step=max_step)
        tolerances = choose_tolerances(settings, method, variables, total_n)
        terms = {
            "the method or its options": method,
            "the dtype": variables.precision,
            "the tolerances or limits": (tolerances, settings.maxfev),
            "whether they write a checkpoint": self._checkpointer.file is not None,
        }
        require_same_terms(group, terms)
        require_same_iteration(group, self._checkpointer.resumed, self._objective.nfev)
        return method, tolerances

    def _build_layer(self, method: Method, start: Mapping[str, Array]) -> LocalLayer:
        choice = self._choice
        budget = PairBudget(method.pairs, self._pair_precision, method.dense_size > 0)
        # A preconditioner takes the place of every diagonal, the caller's included.
        geometry = None if self._precond else self._scale, self._precond, self._box
        self._scale = self._box = None  # the layer has copies
        return LocalLayer(self._objective, choice.kernels, choice.adapter, start, budget, *geometry)

    def _borrowed_state(self) -> State | None:
        return self._checkpointer.capture(self._monitor.it, self._layer)

    def _capture(self) -> State | None:
        state = self._borrowed_state()
        return state and state._detached()
