"""The steps that a metric is fitted to, as a few sums."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from operator import itemgetter
from typing import Any

import numpy as np

from scalcg_xp._basics.arrays import Array, cast, device_keyword, scaled_as
from scalcg_xp._kernels import on_path
from scalcg_xp._metrics.factors import Steps
from scalcg_xp._vectors import Leaf, Secant, Workspace

# Up to this n the window has more sums, since their time and memory hardly matter.
_SMALL = 1 << 12
_BLOCK = 1 << 15
_NAMES = "window_s", "window_y"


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
        self._rows = 4 if space.size <= _SMALL else 2
        self._sums: list[Array] = []  # of s and of y, each with those rows
        self.count = 0
        self.unit = 0.0  # y is divided by it and s multiplied, which brings both into range

    def add(self, secant: Secant) -> None:
        space, root, row = self._space, math.sqrt(secant.ys), self.count % self._rows
        xp, n, self.unit = space.xp, space.size, self.unit or secant.gmax / root
        if not self._sums:
            where = device_keyword(space.v.x)
            self._sums = [xp.zeros((self._rows, n), dtype=self.dtype, **where) for _ in "sy"]
        # On the host, blocks need no long temporary and stay in cache.
        blocks = [slice(k, k + _BLOCK) for k in range(0, n, _BLOCK)] if xp is np else [slice(None)]
        factors = self.unit / root, 1 / (self.unit * root)
        for block in blocks:
            for k, values in enumerate(latest_step(space, itemgetter(block), factors, self.dtype)):
                if hasattr(values, "at"):  # JAX's arrays cannot be written
                    self._sums[k] = self._sums[k].at[row, block].add(values)
                else:
                    self._sums[k][row, block] += values
        self.count += 1

    def steps(self, leaf: Leaf) -> Steps:
        rows = min(self.count, self._rows)
        return Steps(*(leaf.of(self._space.xp, a[:rows, :]) for a in self._sums))

    def stored(self) -> tuple[Any, dict[str, Array]]:
        return [self._is_wide, self.count, self.unit], dict(zip(_NAMES, self._sums, strict=False))

    @classmethod
    def from_stored(cls, space: Workspace, stored: Any, arrays: Mapping[str, Array]) -> "Window":
        is_wide, count, unit = stored
        window = cls(space, is_wide)
        window.count, window.unit = count, unit
        if count:
            window._sums = [cast(space.xp, space.copy_in(arrays[k]), window.dtype) for k in _NAMES]
        return window
