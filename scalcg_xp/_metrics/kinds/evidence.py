"""What a kind of structure is shown of a run: a sample to screen, and steps to fit."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any, NamedTuple

from scalcg_xp._basics.arrays import Array, Namespace, scaled_as
from scalcg_xp._kernels import WHOLE, on_path
from scalcg_xp._vectors import Box, Pairs, Vectors

# Numbers of entries: of a sample for neighbours; that take no memory to speak of; of a full sample;
# and that are worked on at a time, which needs no long vector but repays the calls.
FEW, SMALL, SAMPLE, AT_ONCE = 1 << 9, 1 << 12, 1 << 14, 1 << 16


@dataclass(frozen=True)
class Steps:
    """Some s and y of one leaf. They come a few at a time, stacked along a first axis."""

    xp: Namespace
    read: Callable[[range], tuple[Array, Array]]  # nobody may write to what it gives
    rows: range
    shape: tuple[int, ...]

    @classmethod
    def of(cls, xp: Namespace, s: Array, y: Array) -> "Steps":
        def read(rows: range) -> tuple[Array, Array]:
            return s[rows.start : rows.stop, ...], y[rows.start : rows.stop, ...]

        return cls(xp, read, range(s.shape[0]), tuple(s.shape[1:]))

    def __len__(self) -> int:
        return len(self.rows)

    def __iter__(self) -> Iterator[tuple[Array, Array]]:
        count = max(1, AT_ONCE // math.prod(self.shape))
        return (self._stacked(self.rows[k : k + count]) for k in range(0, len(self), count))

    def _stacked(self, rows: range) -> tuple[Array, Array]:
        s, y = (self.xp.reshape(a, (len(rows), *self.shape)) for a in self.read(rows))
        return s, y

    def some(self, start: int | None, stop: int | None = None) -> "Steps":
        return replace(self, rows=self.rows[start:stop])

    def reshaped(self, *shape: int) -> "Steps":
        return replace(self, shape=shape)


class Latest(NamedTuple):
    """The latest trial, as the solver's vectors hold it."""

    x: Array
    g: Array
    d: Array
    scale: Array | None
    box: Box | None
    trial_g: Array
    step: float
    factors: tuple[float, float]  # for s and y
    dtype: Any

    @classmethod
    def of(cls, v: Vectors, factors: tuple[float, float], dtype: Any) -> "Latest":
        return cls(v.x, v.g, v.d, v.scale, v.box, v.trial_g, v.trial_step, factors, dtype)

    def at(self, xp: Namespace, pick: Callable[[Array], Array]) -> tuple[Array, Array]:
        """Its s and y, at the entries that `pick` takes from a flat vector."""
        s, y, (of_s, of_y) = pick(self.d), pick(self.trial_g) - pick(self.g), self.factors
        scale = None if self.scale is None else pick(self.scale)
        if self.box:
            some: Any = SimpleNamespace(x=pick(self.x), d=s, scale=scale, box=self.box.map(pick))
            s = on_path(xp, some, WHOLE, self.step) - some.x
            y = xp.where(s != 0, y, 0.0)
            s = s if scale is None else s / scale
        else:
            of_s = of_s * self.step
        y = y if scale is None else scale * y
        return scaled_as(xp, s, of_s, self.dtype), scaled_as(xp, y, of_y, self.dtype)


class Sample(NamedTuple):
    """What a screening may look at. It must make no long vector."""

    latest: Latest
    pairs: Pairs
    slots: list[int]  # oldest first
    diagonal: Array | None  # that has been learned so far
    steps: int  # the usual number in a fit
