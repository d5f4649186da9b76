"""The learned diagonal D of Gilbert and Lemaréchal.

The kernels apply it and update its shadow within their own passes, which saves it all further ones.
"""

from collections.abc import Mapping
from typing import Any

from scalcg_xp._basics.arrays import Array, cast
from scalcg_xp._vectors import Metric, StepUpdate, StoredMetric, Table, Total

# The most updates that the shadow takes before it becomes the diagonal. A renewal costs a pass over
# the pairs, and more frequent ones saved no evaluations in the benchmarks.
UPDATES_PER_RENEWAL = 10


class DiagonalMetric(Metric):
    name = "diagonal"
    _age = 0  # updates of the shadow since it last became the diagonal

    @property
    def needs_renewal(self) -> bool:
        return self._age >= UPDATES_PER_RENEWAL

    def start(self, scalars: Mapping[str, Any], arrays: Mapping[str, Array]) -> None:
        space, v = self.space, self.space.v
        if (age := scalars.get("age")) is not None:
            v.diagonal, v.shadow = (
                cast(space.xp, space.copy_in(arrays[name]), v.pairs.dtype)
                for name in ("diagonal", "shadow")
            )
            self._age, self.has_learned, self.is_due = age, True, age >= UPDATES_PER_RENEWAL
            self.leaves_span = scalars.get("is_renewed", True)

    def stored(self) -> StoredMetric:
        if not self.has_learned:
            return StoredMetric(self.name, {}, {})
        arrays = {"diagonal": self.space.v.diagonal, "shadow": self.space.v.shadow}
        return StoredMetric(self.name, {"age": self._age, "is_renewed": self.leaves_span}, arrays)

    def apply(self, g: Array) -> Array:
        diagonal = self.space.v.diagonal
        return g if diagonal is None else diagonal * g

    def observe(self, move: StepUpdate) -> None:
        if move.keep:
            self._age += 1
            self.has_learned, self.is_due = True, self.needs_renewal
            if (v := self.space.v).shadow is None:
                v.diagonal, v.shadow = v.pairs.ones(), v.pairs.ones()

    def refit(self, pairs: int, total: Total) -> Table | None:
        return self._renew(pairs)

    def _renew(self, pairs: int) -> Table:
        self._age, self.is_due, self.leaves_span = 0, False, True
        return self.space.kernels.renew(self.space.v, pairs)

    def replace(self, values: Array, pairs: int) -> Table | None:
        """By a fitted diagonal, from which the shadow goes on."""
        v, self.has_learned = self.space.v, True
        v.shadow, v.diagonal = cast(self.space.xp, values, v.pairs.dtype), v.pairs.ones()
        return self._renew(pairs)

    def forget(self) -> None:
        self.space.v.diagonal = self.space.v.shadow = None
        self._age, self.has_learned, self.is_due, self.leaves_span = 0, False, False, False
