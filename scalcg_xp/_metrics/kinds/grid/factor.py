"""M = D C'PC D: C is a transform, P is smooth over frequencies, and D is smooth over space."""

import math
from typing import Any

from scalcg_xp._basics.arrays import Array, Namespace
from scalcg_xp._basics.jitting import as_one_program, fetching
from scalcg_xp._metrics.kinds.factor import Factor
from scalcg_xp._metrics.kinds.grid.hats import Hats, interpolated
from scalcg_xp._metrics.kinds.grid.transforms import Axis, device_weights, filtered
from scalcg_xp._vectors import Leaf

# A shorter axis holds channels or coordinates, and is not filtered.
SHORTEST_AXIS = 16


def long_axes(leaf: Leaf) -> list[int]:
    return [k - len(leaf.shape) for k in leaf.axes if leaf.shape[k] >= SHORTEST_AXIS]


def applies(leaf: Leaf, steps: int) -> bool:
    return bool(long_axes(leaf))


@fetching
def _range(xp: Namespace, a: Array) -> list[Array]:
    return [xp.max(a) - xp.min(a)]


def bands(leaf: Leaf, axes: tuple[Axis, ...]) -> list[Hats]:
    return [Hats(axis.number, leaf.shape[axis.number], axis.first_frequency) for axis in axes]


def cells(leaf: Leaf) -> list[Hats]:
    return [Hats(index, leaf.shape[index]) for index in long_axes(leaf)]


@as_one_program
def _expanded(
    xp: Namespace, leaf: Leaf, axes: tuple[Axis, ...], log_p: Array, log_d: Array | None
) -> tuple[Array, Array | None, list[Array]]:
    p = xp.exp(interpolated(xp, log_p, bands(leaf, axes)))
    d = None if log_d is None else xp.exp(interpolated(xp, log_d, cells(leaf)))
    return p, d, device_weights(xp, p, axes)


class GridFactor(Factor):
    """It is given by the logarithms of P and of any D, at the peaks of their hats."""

    batches = False

    def __init__(self, xp: Namespace, leaf: Leaf, arrays: dict[str, Array], scalars: Any) -> None:
        super().__init__(xp, leaf, arrays, [list(axis) for axis in scalars])
        self.axes, log_d = tuple(Axis(*axis) for axis in scalars), arrays.get("log_d")
        self.layout = self.axes, log_d is not None
        self.p, self.d, self._weights = _expanded(xp, leaf, self.axes, arrays["log_p"], log_d)

    @property
    def span(self) -> float:  # type: ignore[override]
        return math.exp(_range(self.xp, self.arrays["log_p"])[0])

    def operands(self, inverse: bool) -> list[Array]:
        scales = [1 / a if inverse else a for a in (self.p, self.d) if a is not None]
        return scales + self._weights

    @classmethod
    def product(
        cls, xp: Namespace, layout: Any, operands: list[Array], a: Array, unit: float = 1.0
    ) -> Array:
        (axes, has_d), (p, *others) = layout, operands
        d = others[0] if has_d else None
        return filtered(xp, a, axes, p, (d, d), unit, others[has_d:])
