"""M is a Kronecker product, with a small dense matrix or a diagonal for each axis."""

import math
from typing import Any

from scalcg_xp._basics.arrays import Array, Namespace
from scalcg_xp._basics.linalg import inverse_of, transposed
from scalcg_xp._basics.precision import full_precision_matmul
from scalcg_xp._metrics.kinds.factor import Factor
from scalcg_xp._vectors import Leaf

# A longer axis gets a diagonal. Its matrix would take more time than it saves.
_LONGEST_DENSE = 256
# So does one for which the steps of a fit hold fewer lines than this for each of its entries.
_LEAST_LINES = 2


def lengths_of(leaf: Leaf) -> tuple[int, ...]:
    return tuple(m for m in leaf.shape if m > 1) or (1,)


def is_dense(leaf: Leaf, length: int, steps: int) -> bool:
    return 1 < length <= _LONGEST_DENSE and steps * leaf.size >= _LEAST_LINES * length * length


def applies(leaf: Leaf, steps: int) -> bool:
    """It needs a dense axis among two or more of the caller's."""
    lengths = [leaf.shape[k] for k in leaf.axes if leaf.shape[k] > 1]
    return len(lengths) > 1 and any(is_dense(leaf, m, steps) for m in lengths)


def turned(xp: Namespace, part: Array, a: Array) -> Array:
    """Apply a matrix, or a diagonal given as a row, to the first axis of each (m, rest) in `a`.

    That axis comes last in the result, so one call for each axis restores their order.
    """
    a = transposed(xp, a)
    return (
        a * part if part.shape[-2] == 1 else full_precision_matmul(xp, a)(a, transposed(xp, part))
    )


class KroneckerFactor(Factor):
    """Each of its `parts` is a matrix, or a diagonal as a row."""

    def __init__(
        self, xp: Namespace, leaf: Leaf, arrays: dict[str, Array], scalars: Any = ()
    ) -> None:
        super().__init__(xp, leaf, arrays, [])
        self.parts, self._inverses = [arrays[f"axis{k}"] for k in range(len(arrays))], list[Array]()
        self.layout = len(leaf.shape), *(part.shape[0] for part in self.parts)
        self.mixes = any(part.shape[0] > 1 for part in self.parts)

    def operands(self, inverse: bool) -> list[Array]:
        if inverse and not self._inverses:
            self._inverses = [
                1 / a if a.shape[0] == 1 else inverse_of(self.xp, a) for a in self.parts
            ]
        return self._inverses if inverse else self.parts

    @staticmethod
    def plain_product(xp: Namespace, layout: Any, operands: list[Array], a: Array) -> Array:
        shape, stack = a.shape, a.shape[: -layout[0]]
        size = math.prod(shape[-layout[0] :])
        for part in operands:
            a = turned(xp, part, xp.reshape(a, (*stack, part.shape[-1], size // part.shape[-1])))
        return xp.reshape(a, shape)
