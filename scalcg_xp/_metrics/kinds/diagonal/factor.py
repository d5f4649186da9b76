"""M is a diagonal."""

from typing import Any

from scalcg_xp._basics.arrays import Array, Namespace
from scalcg_xp._metrics.kinds.factor import Factor


class DiagonalFactor(Factor):
    mixes = False

    def operands(self, inverse: bool) -> list[Array]:
        return [1 / self.arrays["values"] if inverse else self.arrays["values"]]

    @staticmethod
    def plain_product(xp: Namespace, layout: Any, operands: list[Array], a: Array) -> Array:
        return a * operands[0]
