"""The steps that a metric is fitted to, as a few sums."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from operator import itemgetter
from typing import Any

import numpy as np

from scalcg_xp._basics.arrays import Array, cast, scaled_as
from scalcg_xp._kernels import on_path
from scalcg_xp._metrics.factors import Steps
from scalcg_xp._vectors import Leaf, Secant, Workspace

# Up to this n the window has more sums, since their time and memory hardly matter.
_SMALL = 1 << 12
_BLOCK = 1 << 15


def latest_step(
    space: Workspace, pick: Callable[[Array], Array], factors: tuple[float, float], dtype: Any
) -> tuple[Array, Array]:
    """s and y of the latest trial, each times its factor, at the entries that `pick` takes."""
    xp, v = space.xp, space.v
    s, y, (of_s, of_y) = pick(v.d), pick(v.trial_g) - pick(v.g), factors
    scale = None if v.scale is None else pick(v.scale)
    if v.box:
        some = replace(v, x=pick(v.x), d=s, scale=scale, box=v.box.map(pick))
        s = on_path(xp, some, slice(None), v.trial_step) - some.x
        y = xp.where(s != 0, y, 0.0)
        s = s if scale is None else s / scale
    else:
        of_s *= v.trial_step
    return scaled_as(xp, s, of_s, dtype), scaled_as(
        xp, y if scale is None else scale * y, of_y, dtype
    )


class Window:
    """Successive steps are nearly conjugate, so a sum of them has the spectrum of all its terms."""

    def __init__(self, space: Workspace, is_wide: bool) -> None:
        self._space, self._is_wide = space, is_wide
        self.dtype = space.v.x.dtype if is_wide else space.v.pairs.dtype
        self._most = 4 if space.size <= _SMALL else 2
        self._sums: Steps = []
        self.count = 0
        self.unit = 0.0  # y is divided by it and s multiplied, which brings both into range

    def add(self, secant: Secant) -> None:
        root = math.sqrt(secant.ys)
        self.unit = self.unit or secant.gmax / root
        factors = self.unit / root, 1 / (self.unit * root)
        space, place = self._space, self.count % self._most
        xp, n = space.xp, space.size
        if xp is np:  # in blocks, which need no long temporary and stay in cache
            if self.count == place:
                self._sums.append((np.zeros(n, self.dtype), np.zeros(n, self.dtype)))
            for block in (slice(start, start + _BLOCK) for start in range(0, n, _BLOCK)):
                step = latest_step(space, itemgetter(block), factors, self.dtype)
                for total, values in zip(self._sums[place], step, strict=True):
                    total[block] += values
        else:
            s, y = latest_step(space, lambda a: a, factors, self.dtype)
            if self.count > place:
                s += self._sums[place][0]
                y += self._sums[place][1]
            self._sums[place : place + 1] = [(s, y)]
        self.count += 1

    def steps(self, leaf: Leaf) -> Steps:
        return [(leaf.of(self._space.xp, s), leaf.of(self._space.xp, y)) for s, y in self._sums]

    def stored(self) -> tuple[Any, dict[str, Array]]:
        arrays = {
            f"window_{side}{k}": a
            for k, step in enumerate(self._sums)
            for side, a in zip("sy", step, strict=True)
        }
        return [self._is_wide, self.count, self.unit], arrays

    @classmethod
    def from_stored(cls, space: Workspace, stored: Any, arrays: Mapping[str, Array]) -> "Window":
        is_wide, count, unit = stored
        window = cls(space, is_wide)
        window.count, window.unit = count, unit
        for k in range(min(count, window._most)):
            s, y = (space.copy_in(arrays[f"window_{side}{k}"]) for side in "sy")
            window._sums.append((cast(space.xp, s, window.dtype), cast(space.xp, y, window.dtype)))
        return window
