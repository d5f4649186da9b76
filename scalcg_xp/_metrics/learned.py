"""The metric that `scalcg+` learns: a diagonal, until one with more structure fits better."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from scalcg_xp._basics.arrays import Array
from scalcg_xp._metrics.diagonal import DiagonalMetric
from scalcg_xp._metrics.factors import Factor
from scalcg_xp._metrics.invariants import Invariants
from scalcg_xp._metrics.search import Search
from scalcg_xp._metrics.structured import StructuredMetric
from scalcg_xp._vectors import (
    Metric,
    MetricOptions,
    StepUpdate,
    StoredMetric,
    Table,
    Total,
    Workspace,
)


class LearnedMetric(Metric):
    """It stands for the metric in use, and keeps the directions within the `Invariants`."""

    structures: tuple[str, ...] = ("grid",)  # that it looks for
    is_forced = False  # it takes one whether or not that fits better
    _gmax = 1.0  # of the latest step

    @classmethod
    def continues(cls, name: str) -> bool:
        return name in (Metric.name, DiagonalMetric.name, *cls.structures)

    def __init__(self, space: Workspace, options: MetricOptions) -> None:
        super().__init__(space, options)
        self._used: Metric = DiagonalMetric(space, options)
        self._invariants, self._search = Invariants(space, options), self._new_search()

    def start(self, scalars: Mapping[str, Any], arrays: Mapping[str, Array]) -> None:
        space, options = self.space, self.options
        self._invariants = Invariants(space, options, scalars.get("invariants"))
        if self._search and scalars.get("search"):
            self._search.start(scalars["search"], arrays)
        if "factors" in scalars:
            self._used = StructuredMetric.from_stored(space, options, "grid", scalars, arrays)
        else:
            self._used.start(scalars, arrays)
        self._show()

    def _new_search(self) -> Search | None:
        options = self.options
        if self.structures and (search := Search(self.space, options, self.is_forced)).is_possible:
            return search
        if self.is_forced:
            raise ValueError(
                "precond='grid' needs an array with an axis of 16 entries or more, that is not "
                "sharded over devices. Leave precond out."
            )
        return None

    def _show(self) -> None:
        used = self._used
        self.name, self.gives_mg, self.has_learned = used.name, used.gives_mg, used.has_learned
        self.is_due = used.is_due or self.moves_d or bool(self._search and self._search.is_due)

    def stored(self) -> StoredMetric:
        name, scalars, arrays = self._used.stored()
        search, window = self._search.stored() if self._search else (None, {})
        own = {"invariants": self._invariants.stored(), "search": search}
        return StoredMetric(name, scalars | own, arrays | window)

    def apply(self, g: Array) -> Array:
        return self._used.apply(g)

    def observe(self, move: StepUpdate) -> None:
        invariants = self._invariants
        try:
            try:
                self._used.observe(move)
            finally:  # every process must count the step, even one that has failed
                if self._search and move.secant:
                    self._gmax = move.secant.gmax
                    self._search.observe(move.secant, self._used)
        finally:
            is_scaled = self._used.has_learned or self.space.v.scale is not None
            self.moves_d = is_scaled and (invariants.exist or not invariants.are_known)
            self._show()
            self.is_due |= not invariants.are_known

    def refit(self, pairs: int, total: Total) -> Table | None:
        if not self._invariants.are_known:
            self._invariants.find_sums(total)
        if self.moves_d and self._invariants.exist:
            self._invariants.project(total, self.gives_mg)
        old, self.moves_d = self._used, False
        new = self._search.refit(old, total) if self._search and self._search.is_due else old
        if new is old:
            gram = old.refit(pairs, total) if old.is_due else None
        else:
            gram = self._change_to(new, pairs, total)
        self._show()
        return gram

    def _change_to(self, new: Metric | None, pairs: int, total: Total) -> Table:
        old, self._used = self._used, new or DiagonalMetric(self.space, self.options)
        old.forget()
        gram = self._used.take_over(old, pairs)
        if isinstance(new, StructuredMetric):
            new.gmax = self._gmax
            mixed = [factor.leaf for factor in new.factors if type(factor) is not Factor]
            self._invariants.find_symmetries(mixed, total)
        else:
            self._invariants.let_symmetries_go()
        return gram

    def forget(self) -> None:
        self._used.forget()
        if self._used.gives_mg:
            self._used, self.space.v.mg = DiagonalMetric(self.space, self.options), None
        if self._search:
            self._search.close_window()
        self._invariants.let_symmetries_go()
        self.moves_d = False
        self._show()

    def give_way(self, intact: bool) -> None:
        self._search = None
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


class LearnedDiagonal(LearnedMetric):
    structures = ()


class LearnedGrid(LearnedMetric):
    is_forced = True
