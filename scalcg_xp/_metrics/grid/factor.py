"""M = D C'PC D: C is a transform, P is smooth over frequencies, and D is smooth over space."""

from collections.abc import Mapping
from typing import Any

from scalcg_xp._basics.arrays import Array, Namespace
from scalcg_xp._metrics.factors import Factor
from scalcg_xp._metrics.grid.hats import Hats, interpolated
from scalcg_xp._metrics.grid.transforms import Axis, device_weights, transformed
from scalcg_xp._vectors import Leaf

# A shorter axis holds channels or coordinates, and is not filtered.
SHORTEST_AXIS = 16


def long_axes(leaf: Leaf) -> list[int]:
    return [k - len(leaf.shape) for k in leaf.axes if leaf.shape[k] >= SHORTEST_AXIS]


def bands(leaf: Leaf, axes: tuple[Axis, ...]) -> list[Hats]:
    return [Hats(axis.number, leaf.shape[axis.number], axis.first_frequency) for axis in axes]


def cells(leaf: Leaf) -> list[Hats]:
    return [Hats(index, leaf.shape[index]) for index in long_axes(leaf)]


class GridFactor(Factor):
    """It is given by the logarithms of P and of any D, at the peaks of their hats."""

    name, batches = "grid", False

    def __init__(
        self, xp: Namespace, leaf: Leaf, axes: tuple[Axis, ...], log_p: Array, log_d: Array | None
    ) -> None:
        super().__init__(xp, leaf, log_p.dtype)
        self.axes, self.layout = axes, (axes, log_d is not None)
        self.log_p, self.log_d = log_p, log_d
        self.p = xp.exp(interpolated(xp, log_p, bands(leaf, axes)))
        self.d = None if log_d is None else xp.exp(interpolated(xp, log_d, cells(leaf)))
        self._weights = device_weights(xp, self.p, axes)

    @classmethod
    def from_stored(
        cls, xp: Namespace, leaf: Leaf, scalars: Any, arrays: Mapping[str, Array]
    ) -> "GridFactor":
        axes = tuple(Axis(*axis) for axis in scalars)
        return cls(xp, leaf, axes, arrays["log_p"], arrays.get("log_d"))

    def stored(self) -> tuple[Any, dict[str, Array]]:
        spatial = {} if self.log_d is None else {"log_d": self.log_d}
        return [list(axis) for axis in self.axes], {"log_p": self.log_p} | spatial

    def span(self) -> float:
        return float(self.xp.max(self.p) / self.xp.min(self.p))

    def operands(self, inverse: bool) -> list[Array]:
        scales = [1 / a if inverse else a for a in (self.p, self.d) if a is not None]
        return scales + self._weights

    @staticmethod
    def product(xp: Namespace, layout: Any, operands: list[Array], a: Array) -> Array:
        (axes, has_d), (p, *others) = layout, operands
        scales, weights = others[:has_d], others[has_d:]
        for d in scales:
            a *= d
        a = transformed(xp, a, axes, overwrite=True, weights=weights)
        a *= p
        a = transformed(xp, a, axes, back=True, overwrite=True, weights=weights)
        for d in scales:
            a *= d
        return a
