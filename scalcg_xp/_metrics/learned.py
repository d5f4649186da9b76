"""The metric that `scalcg+` learns: a diagonal, until one with more structure fits better."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from scalcg_xp._basics.arrays import Array
from scalcg_xp._metrics.diagonal import DiagonalMetric
from scalcg_xp._metrics.invariants import Invariants
from scalcg_xp._vectors import Metric, StepUpdate, StoredMetric, Table, Total


class LearnedMetric(Metric):
    """It stands for the metric in use, and keeps the directions within the `Invariants`."""

    name = DiagonalMetric.name

    def start(self, scalars: Mapping[str, Any], arrays: Mapping[str, Array]) -> None:
        self._invariants = Invariants(self.space, self.options, scalars.get("invariants"))
        self._used: Metric = DiagonalMetric(self.space, self.options)
        self._used.start(scalars, arrays)
        self._show()

    def _show(self) -> None:
        used = self._used
        self.name, self.gives_mg, self.has_learned = used.name, used.gives_mg, used.has_learned
        self.is_due = used.is_due or self.moves_d

    def stored(self) -> StoredMetric:
        name, scalars, arrays = self._used.stored()
        return StoredMetric(name, scalars | {"invariants": self._invariants.stored()}, arrays)

    def observe(self, move: StepUpdate) -> None:
        invariants = self._invariants
        try:
            self._used.observe(move)
        finally:
            is_scaled = self._used.has_learned or self.space.v.scale is not None
            self.moves_d = is_scaled and (invariants.exist or not invariants.are_known)
            self._show()
            self.is_due |= not invariants.are_known

    def refit(self, pairs: int, total: Total) -> Table | None:
        gram = self._used.refit(pairs, total) if self._used.is_due else None
        if not self._invariants.are_known:
            self._invariants.find_sums(total)
        if self.moves_d and self._invariants.exist:
            self._invariants.project(total, self.gives_mg)
        self.moves_d = False
        self._show()
        return gram

    def forget(self) -> None:
        self._used.forget()
        self._invariants.let_symmetries_go()
        self.moves_d = False
        self._show()

    @contextmanager
    def set_aside(self) -> Iterator[None]:
        learning, self._used = self._used, Metric(self.space, self.options)
        try:
            with super().set_aside():
                yield
        finally:
            self._used = learning
            self._show()
