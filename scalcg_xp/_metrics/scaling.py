"""A diagonal for one leaf, which every other factor has to beat."""

import math
from collections.abc import Mapping
from typing import Any

from scalcg_xp._basics.arrays import Array, Namespace, fetched, joined
from scalcg_xp._basics.precision import full_precision_matmul
from scalcg_xp._metrics.factors import Energies, Factor, Fit, Steps
from scalcg_xp._vectors import Leaf

# The entries on which a diagonal is judged.
_SAMPLE = 1 << 14
# The share of the mean energy that each entry gets in a fit, so that a few steps will do.
_SHRINKAGE = 0.1


class Scaling(Factor):
    name, mixes = "diagonal", False

    def __init__(self, xp: Namespace, leaf: Leaf, values: Array) -> None:
        super().__init__(xp, leaf, values.dtype)
        self.values = values

    @classmethod
    def from_stored(
        cls, xp: Namespace, leaf: Leaf, scalars: Any, arrays: Mapping[str, Array]
    ) -> "Scaling":
        return cls(xp, leaf, arrays["values"])

    def stored(self) -> tuple[Any, dict[str, Array]]:
        return [], {"values": self.values}

    def operands(self, inverse: bool) -> list[Array]:
        return [1 / self.values if inverse else self.values]

    @staticmethod
    def product(xp: Namespace, layout: Any, operands: list[Array], a: Array) -> Array:
        a *= operands[0]
        return a


def diagonal_cost(xp: Namespace, steps: Steps, learned: Array | None) -> tuple[float, float]:
    """The sum of y.s, and the least cost among diagonals.

    A diagonal has as many numbers as a step, so a new one is judged on steps that it has not seen.
    A sample shows by how much it beats the identity.
    """
    s, y, rows = joined(xp, [steps.s]), joined(xp, [steps.y]), steps.reshaped(xp, -1)
    times, stride = full_precision_matmul(xp, s), rows.s.shape[1] // _SAMPLE | 1
    ss, yy = rows.s[:, ::stride] ** 2, rows.y[:, ::stride] ** 2
    diagonals = [1.0] if learned is None else [1.0, joined(xp, [learned])[::stride]]
    of_s, of_y = (xp.sum(a, axis=0) * (1 + 1e-6) - a + 1e-6 * xp.mean(a) for a in (ss, yy))
    diagonals.append(xp.sqrt(of_s / of_y))
    sums = [xp.sum(a) for d in diagonals for a in (ss / d, yy * d)]
    numbers = fetched(xp, [times(s, y), times(s, s), times(y, y), *sums])
    plain, *costs = (Energies(*pair).cost for pair in numbers[1:].reshape(-1, 2).tolist())
    return numbers[0], plain * (min(costs) / costs[0] if 0 < costs[0] < math.inf else 1.0)


def fit_diagonal(xp: Namespace, leaf: Leaf, steps: Steps, values: Array | None) -> Fit:
    """Half of the way from the present values to those that fit these steps best."""
    values = xp.ones_like(steps.s[0, ...]) if values is None else values
    ss, yy = xp.sum(steps.s**2, axis=0), xp.sum(steps.y**2, axis=0)
    s, y = (a / (xp.mean(a) + 1e-37) + _SHRINKAGE for a in (ss / values, yy * values))
    values = values * (s / y) ** 0.25
    energies = Energies(*fetched(xp, [xp.sum(ss / values), xp.sum(yy * values)]).tolist())
    return Fit(Scaling(xp, leaf, values), energies)
