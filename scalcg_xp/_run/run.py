"""One call of `minimize`: building the parts, running the algorithm, and making the result."""

import math
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from scalcg_xp._algorithm import Iterate, Precision, Termination, descend
from scalcg_xp._basics.arrays import Array
from scalcg_xp._checkpoints import Checkpointer, State, adapt_to
from scalcg_xp._distributed import ProcessGroup, require_same_iteration
from scalcg_xp._input import Settings, box_for, choose_method, prepare, with_graphs
from scalcg_xp._kernels import choose_kernels
from scalcg_xp._metrics import METRICS
from scalcg_xp._objective import Objective, flat_preconditioner
from scalcg_xp._reporting import Backend, Monitor, Result, summarize
from scalcg_xp._run.out_of_memory import MemoryRecovery, shortage
from scalcg_xp._run.terms import Terms, agree, room
from scalcg_xp._vectors import Leaf, LocalLayer, MetricOptions, Workspace, pair_precision


class Run:
    """The constructor checks all input, and does not communicate with other ranks."""

    _is_watched = False  # see `descend`

    def __init__(
        self,
        settings: Settings,
        group: ProcessGroup,
        cleanup: ExitStack,
        leaves: Sequence[Leaf] | None = None,
    ) -> None:
        """`leaves` are those that a flat x0 was joined from."""
        self._settings, self._group = settings, group
        method = self._method = choose_method(settings)
        if group.size > 1 and not (settings.jac is True or callable(settings.jac)):
            raise ValueError("With comm=, pass jac=True or a function: one rank cannot derive it.")
        variables, flat = prepare(settings.x0, settings.xp, settings.device, settings.dtype)
        self._variables = variables
        self._leaves = with_graphs(leaves or variables.arrays, settings, variables)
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
        if callable(settings.precond):  # it takes the place of the caller's diagonal too
            self._scale = None
        self._checkpointer = Checkpointer(
            settings, method, variables, flat, self._scale, objective, group
        )
        narrow = pair_precision(variables.precision, variables.n)
        self._pair_precision = narrow if method.has_memory else variables.precision
        choice = choose_kernels(settings.kernels, variables.xp, flat, self._pair_precision)
        temporaries = choice.temporaries(bounded=self._box is not None)
        self._choice, self._room = choice, room(settings, group, variables, flat, temporaries)
        self._enter_kernels(cleanup)
        self._monitor = Monitor(
            settings,
            group,
            objective,
            variables,
            lambda: self._layer.space.copy_out(self._layer.space.v.x),
            self._checkpointer.writer(self._borrowed_state),
        )

    def _enter_kernels(self, cleanup: ExitStack) -> None:
        cleanup.enter_context(self._choice.adapter.scope())
        cleanup.callback(self._choice.kernels.release)

    def close(self) -> None:
        """The monitor refers back to the run, which would keep the vectors until a collection."""
        monitor = self._monitor
        vars(self).clear()
        monitor.close()

    def execute(self) -> Result:
        self.start()
        with self._monitor.running():
            return self._recovery.attempt(lambda: self._result(self._descend()))

    def start(self) -> None:
        """Agree on the terms, and build or load the vectors."""
        group, resumed, bounded = self._group, self._checkpointer.resumed, self._box is not None
        own = bounded, any(leaf.graph for leaf in self._leaves), self._room
        terms = self._terms = agree(self._settings, group, self._variables, self._method, *own)
        require_same_iteration(group, resumed, self._objective.nfev)
        with group.together():
            start = self._build_layer(terms)
            changes = self._checkpointer.changes(self._layer) if resumed else None
            if not resumed:
                self._layer.space.clip_to_box()
        if resumed and changes:
            adapt_to(group.gather(changes), resumed, self._layer)
        monitor, capture = self._monitor, self._capture
        self._recovery = MemoryRecovery(group, self._layer, monitor, terms.method, capture)
        monitor.it = resumed
        if resumed and resumed.pairs:
            self._recovery.attempt(partial(self._load_pairs, start, resumed))

    def _build_layer(self, terms: Terms) -> Mapping[str, Array]:
        """Returns the arrays that it started from."""
        method, (kernels, adapter, *_) = terms.method, self._choice
        kind = METRICS[method.metric]
        scalars, start = self._checkpointer.start(method, kind, self._pair_precision)
        function = flat_preconditioner(self._settings.precond, self._variables)
        pairs = self._pair_precision, method.pairs
        space = Workspace(kernels, adapter, start, pairs, self._scale, self._box)
        self._scale = self._box = None  # it has copies
        limits_steps, is_split = bool(method.max_step), self._group.size > 1
        problem = terms.bounded, limits_steps, self._leaves, is_split
        options = MetricOptions(function, *problem, method.metric, terms.has_graph)
        metric = kind(space, options)
        metric.start(scalars, start)
        self._layer = LocalLayer(self._objective, metric)
        return start

    def _load_pairs(self, start: Mapping[str, Array], resumed: Iterate) -> None:
        with self._group.together():
            self._layer.space.load_pairs(start, resumed.pairs)

    def _descend(self) -> Termination:
        (method, tolerances, *_), monitor = self._terms, self._monitor
        limits = np.finfo(name := self._variables.precision)
        precision = Precision(name, float(limits.eps), float(limits.max))
        layer, displaced = self._group.share(self._layer), self._recovery.has_displaced_x
        if self._objective.estimates_gradient:  # which nobody can have projected
            method = replace(method, first_audit=math.inf)
        return descend(
            method, tolerances, precision, layer, monitor, monitor.it, displaced, self._is_watched
        )

    def _summary(self, termination: Termination) -> dict[str, Any]:
        tolerances, metric = self._terms.tolerances, self._layer.metric
        return summarize(
            termination, tolerances, self._variables, self._objective, self._group, metric
        )

    def _result(self, termination: Termination) -> Result:
        variables = self._variables
        with self._group.together():
            x, jac = map(variables.unflatten, self._layer.solution(termination.at_trial))
            fields = self._summary(termination)
            fields |= {"backend": Backend.of(variables, self._choice), "state": self._capture()}
            fields["message"] += self.shortage()
            aux = self._objective.aux if termination.at_trial else self._objective.aux_at_x
            return self._monitor.report(Result(x=x, jac=jac, history=None, aux=aux, **fields))

    def shortage(self) -> str:
        """A sentence on what a lack of memory has cost so far; empty if nothing."""
        most_pairs = self._monitor.it.most_pairs if self._monitor.it else 0
        return shortage(self._terms, self._recovery, self._layer.metric, most_pairs)

    def _borrowed_state(self) -> State | None:
        return self._checkpointer.capture(self._monitor.it, self._layer)

    def _capture(self) -> State | None:
        state = self._borrowed_state()
        return state and state._detached()
