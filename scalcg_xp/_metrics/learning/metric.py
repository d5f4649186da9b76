"""The metric that `scalcg+` learns: the kernels' diagonal, until a structure fits better."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from scalcg_xp._basics.arrays import Array, fetched, joined, library_name
from scalcg_xp._basics.reductions import any_of
from scalcg_xp._metrics.kinds import DIAGONAL, KINDS
from scalcg_xp._metrics.kinds.evidence import AT_ONCE
from scalcg_xp._metrics.kinds.factor import Kind
from scalcg_xp._metrics.learning.choice import Change
from scalcg_xp._metrics.learning.constraints import Constraints
from scalcg_xp._metrics.learning.flatness import LanczosProbe
from scalcg_xp._metrics.learning.search import Search
from scalcg_xp._metrics.learning.shadow import DiagonalMetric
from scalcg_xp._metrics.learning.structure import Part, Structure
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


class LearnedMetric(DiagonalMetric):
    is_learned = True

    def __init__(self, space: Workspace, options: MetricOptions) -> None:
        super().__init__(space, options)
        # An x on several devices has no leaves, and counts as one flat array.
        self._leaves = list(options.leaves or [Leaf(0, (space.size,))][: space.size])
        self._constraints, self._gmax = Constraints(space, options), 1.0
        self._search: Search | None = Search(space, options, self._leaves, self.lacked_room)
        self._zeros = np.zeros(2)  # whether the latest step ended some, and left some
        self._use(None)

    @classmethod
    def continues(cls, name: str, stored: str) -> bool:
        kinds = [kind.name for kind in KINDS if name in ("auto", kind.name)]
        return stored in (Metric.name, DIAGONAL.name, *kinds)

    def _use(self, structure: Structure | None) -> None:
        self._structure, self.gives_mg = structure, structure is not None
        self.name = Metric.name if self.has_given_up else self._leading.name
        if structure:
            self.has_learned = self.leaves_span = True

    @property
    def _leading(self) -> Kind:
        return self._structure.kind if self._structure else DIAGONAL

    def _parts(self) -> list[Part]:
        if self._structure:
            return list(map(self._structure.part_of, self._leaves))
        xp, shadow = self.space.xp, self.space.v.shadow
        if shadow is None:
            return [Part(leaf, DIAGONAL) for leaf in self._leaves]
        factors = (DIAGONAL.factor(xp, k, {"values": k.of(xp, shadow)}) for k in self._leaves)
        return [Part(factor.leaf, DIAGONAL, factor) for factor in factors]

    def start(self, scalars: Mapping[str, Any], arrays: Mapping[str, Array]) -> None:
        super().start(scalars, arrays)
        self._constraints = Constraints(self.space, self.options, **scalars.get("constraints", {}))
        self.is_stale = bool(scalars) and scalars.get("graphs", []) != self._checksums()
        if not self.is_stale:
            self._constraints.restore(arrays)
        if self._search and scalars.get("search"):
            self._search.start(scalars["search"], arrays)
        if "factors" in scalars and not self.is_stale:
            self._gmax = scalars["gmax"]
            self._use(Structure.from_stored(self.space, scalars, arrays, self._leaves))
        self.doubts_zeros = scalars.get("doubts_zeros", False)
        if scalars.get("has_given_up"):
            self.give_up()

    def _checksums(self) -> list[list[int]]:
        return [[leaf.start, leaf.graph.checksum] for leaf in self._leaves if leaf.graph]

    def stored(self) -> StoredMetric:
        own = self._structure.stored() if self._structure else super().stored()[1:]
        search, window = self._search.stored() if self._search else (None, {})
        scalars: dict[str, Any] = {"constraints": self._constraints.stored(), "search": search}
        scalars |= {"has_given_up": self.has_given_up, "gmax": self._gmax}
        if self.options.has_graph:
            scalars |= {"graphs": self._checksums(), "doubts_zeros": self.doubts_zeros}
        return StoredMetric(
            self.name, own[0] | scalars, own[1] | window | self._constraints.arrays()
        )

    def apply(self, g: Array) -> Array:
        return self._structure.times(g, self._gmax) if self._structure else super().apply(g)

    def see_pairs(self, scales: Callable[[], PairScales]) -> None:
        if self._search:
            self._search.pairs = scales

    def observe(self, move: StepUpdate) -> None:
        constraints, search = self._constraints, self._search
        # Every part must count the step on every process, even if an earlier part has failed.
        try:
            if not (self.gives_mg or self.has_given_up):
                super().observe(move)
        finally:
            is_scaled = self.has_learned or self.space.v.scale is not None
            self.moves_d = is_scaled and (constraints.anywhere or constraints.age is None)
            self.is_due |= self.moves_d or constraints.age is None
            if move.secant:
                self._gmax = move.secant.gmax
            if move.secant and search:
                try:
                    search.observe(move.secant, self._parts)
                finally:
                    self.is_due |= search.is_due
                if search.is_trusting and search.is_due:
                    xp, v = self.space.xp, self.space.v
                    was_zero, is_zero = v.g == 0, v.trial_g == 0
                    ended, left = was_zero & ~is_zero, was_zero & is_zero
                    self._zeros = fetched(xp, [any_of(xp, ended), any_of(xp, left)])

    def constrain(self, total: Total) -> None:
        constraints = self._constraints
        if constraints.age is None:
            constraints.find_sums(total)
            if self.has_learned:  # for an earlier objective
                constraints.has_old_pairs = True
                constraints.find_symmetries(self._mixed_leaves(), total)
        if self.moves_d and constraints.anywhere:
            constraints.project(total, self.gives_mg)
        self.moves_d = False

    def refit(self, pairs: int, total: Total) -> Table | None:
        search, self.is_due = self._search, False
        if search and search.is_trusting and search.is_due:
            # Frozen entries keep their zeros, so the probe is only for zeros that are retreating.
            self.doubts_zeros = bool(total(self._zeros).all())
        if search and search.is_due and (new := search.refit(self._leading, self._parts(), total)):
            return self._change_to(new, pairs, total)
        return super().refit(pairs, total) if self.needs_renewal else None

    def flatness_probe(self) -> LanczosProbe | None:
        if not (self._search and self._search.is_test_due and self.has_learned):
            return None
        return LanczosProbe(self.space, self._constraints.projected)

    def put_off_flatness_probe(self) -> None:
        if self._search:
            self._search.put_off_test()

    def _change_to(self, new: Change, pairs: int, total: Total) -> Table | None:
        old, mixed = self._structure, self._mixed_leaves()
        if new.kind is not DIAGONAL:
            super().forget()
            self._use(Structure(self.space, new.kind, new.parts or []))
            if total(np.array([mixed != self._mixed_leaves()], float))[0]:
                self._constraints.find_symmetries(self._mixed_leaves(), total)
            is_worth = new.kind.reads_pairs or self.options.bounded or self._is_short(total)
            if is_worth and not total(np.array([bool(old and not old.has_inverse)], float))[0]:
                return self.take_over(old.raw if old else None, pairs)
            self.space.v.mg = None
            return np.zeros((0, 0))
        self._drop_structure()
        if new.parts is None:
            return np.zeros((0, 0))
        values = [part.operands(inverse=False)[0] for part in new.parts] or [self.space.v.x]
        return self.replace(joined(self.space.xp, values), 0 if old else pairs)

    def _is_short(self, total: Total) -> bool:
        """On longer vectors, bringing the pairs along takes much time and saves no evaluation.

        JAX would compile it for each number of pairs.
        """
        return library_name(self.space.xp) != "jax" and bool(
            total(np.array([self.space.size], float))[0] <= 2 * AT_ONCE
        )

    def _mixed_leaves(self) -> list[Leaf]:
        parts = self._structure.parts if self._structure else []
        return [part.factor.leaf for part in parts if part.factor and part.factor.mixes]

    def _drop_structure(self) -> None:
        super().forget()
        self._constraints.let_symmetries_go()
        self._use(None)
        self.space.v.mg = None

    def forget(self) -> None:
        self._drop_structure()
        self.moves_d = False
        if self._search:
            self._search.schedule(None)

    def give_up(self) -> None:
        self.has_given_up = True
        self.give_way(intact=True)

    def give_way(self, intact: bool) -> None:
        self._search = None
        self.forget()
        for graph in filter(None, (leaf.graph for leaf in self._leaves)):
            graph.on_device = None

    def begin_objective(self, afresh: bool) -> None:
        self._constraints = Constraints(self.space, self.options)
        if afresh and (old := self._search):
            self.forget()
            self._search = Search(self.space, self.options, self._leaves, self.lacked_room)
            self._search.pairs = old.pairs
        elif self._search:
            self._search.doubt()

    def constraint_changes(self, total: Total) -> Table:
        return np.array(self._constraints.changes_by(self.space.v.trial_g, total), float)

    @contextmanager
    def set_aside(self) -> Iterator[None]:
        own, self._structure = self._structure, None
        try:
            with super().set_aside():
                yield
        finally:
            self._structure = own
