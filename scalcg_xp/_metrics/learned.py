"""The metric that `scalcg+` learns: a diagonal, until one with more structure fits better."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from scalcg_xp._basics.arrays import Array
from scalcg_xp._metrics.diagonal import DiagonalMetric
from scalcg_xp._metrics.grid_search import GridSearch
from scalcg_xp._metrics.invariants import Invariants
from scalcg_xp._metrics.kronecker_search import KroneckerSearch
from scalcg_xp._metrics.structured import StructuredMetric
from scalcg_xp._vectors import (
    Leaf,
    Metric,
    MetricOptions,
    PairScales,
    StepUpdate,
    StoredMetric,
    Table,
    Total,
    Workspace,
)

_SEARCHES: dict[str, type[GridSearch | KroneckerSearch]] = {
    "grid": GridSearch,
    "kronecker": KroneckerSearch,
}
_NEEDS = {
    "grid": "an array with an axis of 16 entries or more",
    "kronecker": "at least 4 pairs, and an array of several axes with one of at most 256 entries",
}


class LearnedMetric(Metric):
    """It stands for the metric in use, and keeps the directions within the `Invariants`."""

    is_learned = True
    structures: tuple[str, ...] = tuple(_SEARCHES)  # that it looks for
    is_forced = False  # it takes its one structure whether or not that fits better

    def __init__(self, space: Workspace, options: MetricOptions) -> None:
        super().__init__(space, options)
        self._used: Metric = DiagonalMetric(space, options)
        self._invariants, self._gmax = Invariants(space, options), 1.0
        self._pairs: Callable[[], PairScales] = dict
        self._begin_searches(self.structures)
        if self.is_forced and not self._searches:
            (name,) = self.structures
            raise ValueError(
                f"precond={name!r} needs {_NEEDS[name]}. It must not be sharded over devices. "
                "Reshape x0, or leave precond out."
            )
        self._show()

    def _begin_searches(self, names: Iterable[str]) -> None:
        searches = {k: _SEARCHES[k](self.space, self.options, self.is_forced) for k in names}
        self._searches = {name: each for name, each in searches.items() if each.is_possible}

    @classmethod
    def continues(cls, name: str) -> bool:
        return name in (Metric.name, DiagonalMetric.name, *cls.structures)

    def start(self, scalars: Mapping[str, Any], arrays: Mapping[str, Array]) -> None:
        space, options = self.space, self.options
        self._invariants = Invariants(space, options, scalars.get("invariants"))
        for name, search in self._searches.items():
            if stored := scalars.get("searches", {}).get(name):
                search.start(stored, arrays)
        if scalars.get("has_given_up"):
            self.give_up()
        elif "factors" in scalars:
            self._used = StructuredMetric.from_stored(space, options, scalars, arrays)
        else:
            self._used.start(scalars, arrays)
        self._show()

    def _show(self) -> None:
        used = self._used
        self.name, self.gives_mg, self.has_learned = used.name, used.gives_mg, used.has_learned
        self.leaves_span = used.leaves_span
        self.is_due = used.is_due or self.moves_d
        for search in self._searches.values():
            self.is_due |= search.is_due

    def stored(self) -> StoredMetric:
        (name, scalars, arrays), searches = self._used.stored(), {}
        for key, search in self._searches.items():
            searches[key], own = search.stored()
            arrays |= own
        scalars |= {"invariants": self._invariants.stored(), "searches": searches}
        scalars["has_given_up"] = self.has_given_up
        return StoredMetric(name, scalars, arrays)

    def apply(self, g: Array) -> Array:
        return self._used.apply(g)

    def observe(self, move: StepUpdate) -> None:
        used, invariants, failure = self._used, self._invariants, None
        # Every part must count the step on every process, even if an earlier part has failed.
        for part in (used, *self._searches.values()):
            try:
                part.observe(move) if isinstance(part, Metric) else part.observe(move, used)
            except Exception as error:
                failure = failure or error
        if move.secant:
            self._gmax = move.secant.gmax
        is_scaled = used.has_learned or self.space.v.scale is not None
        self.moves_d = is_scaled and (invariants.exist or not invariants.are_known)
        self._show()
        self.is_due |= not invariants.are_known
        if failure:
            raise failure

    def see_pairs(self, scales: Callable[[], PairScales]) -> None:
        self._pairs = scales

    def refit(self, pairs: int, total: Total) -> Table | None:
        if not self._invariants.are_known:
            self._invariants.find_sums(total)
            if self.has_learned:  # for an earlier objective
                self._invariants.find_symmetries(_mixed_leaves(self._used), total, is_new=True)
        if self.moves_d and self._invariants.exist:
            self._invariants.project(total, self.gives_mg)
        gram, self.moves_d = None, False
        for search in self._searches.values():
            if (
                search.is_due
                and (new := search.refit(self._used, self._pairs(), total)) is not self._used
            ):
                gram = self._change_to(new, pairs, total)
        if self._used.is_due:
            gram = self._used.refit(pairs, total)
        self._show()
        return gram

    def _change_to(self, new: Metric | None, pairs: int, total: Total) -> Table:
        old, self._used = self._used, new or DiagonalMetric(self.space, self.options)
        old.forget()
        gram = self._used.take_over(old, pairs)
        if not isinstance(new, StructuredMetric):
            self._invariants.let_symmetries_go()
            return gram
        new.gmax = self._gmax
        if total(np.array([_mixed_leaves(new) != _mixed_leaves(old)], float))[0]:
            self._invariants.find_symmetries(_mixed_leaves(new), total)
        return gram

    def forget(self) -> None:
        self._used.forget()
        if self._used.gives_mg:
            self._used, self.space.v.mg = DiagonalMetric(self.space, self.options), None
        for search in self._searches.values():
            search.reset()
        self._invariants.let_symmetries_go()
        self.moves_d = False
        self._show()

    def give_up(self) -> None:
        self.give_way(intact=True)
        self._used, self.has_given_up = Metric(self.space, self.options), True
        self._show()

    def begin_objective(self, afresh: bool) -> None:
        self._invariants = Invariants(self.space, self.options)
        if afresh:
            self.forget()
            self._begin_searches(self._searches)

    def broken_constraints(self, total: Total) -> Table:
        return np.array([self._invariants.broken_by(self.space.v.trial_g, total)], float)

    def give_way(self, intact: bool) -> None:
        self._searches = {}
        self.forget()

    @contextmanager
    def set_aside(self) -> Iterator[None]:
        learning, self._used = self._used, Metric(self.space, self.options)
        try:
            with super().set_aside():
                yield
        finally:
            self._used = learning
            self._show()


def _mixed_leaves(metric: Metric) -> list[Leaf]:
    factors = metric.factors if isinstance(metric, StructuredMetric) else []
    return [factor.leaf for factor in factors if factor.mixes]


class LearnedDiagonal(LearnedMetric):
    structures = ()


class LearnedGrid(LearnedMetric):
    structures, is_forced = ("grid",), True


class LearnedKronecker(LearnedMetric):
    structures, is_forced = ("kronecker",), True
