"""The steps that a metric is fitted to: the latest, a window of sums, or the stored pairs."""

import math
from collections.abc import Callable, Mapping
from functools import lru_cache
from operator import itemgetter
from typing import Any

import numpy as np

from scalcg_xp._basics.arrays import Array, Namespace, cast, device_keyword, uploaded, zero_rows
from scalcg_xp._basics.jitting import as_one_program
from scalcg_xp._metrics.kinds.evidence import SAMPLE, SMALL, Latest, Steps
from scalcg_xp._metrics.kinds.factor import WINDOW
from scalcg_xp._metrics.learning.structure import Part
from scalcg_xp._vectors import Leaf, PairScales, Secant, Workspace

# Once a metric's eigenvalues span this, float32 would hide the small ones from the next fit.
_MOST_SPAN_IN_FLOAT32 = 2e6


class Window:
    """Successive steps are nearly conjugate, so a sum of them has the spectrum of all its terms."""

    def __init__(self, space: Workspace, span: float, rows: int) -> None:
        self._space, self._is_wide = space, span > _MOST_SPAN_IN_FLOAT32
        self.dtype = space.v.x.dtype if self._is_wide else space.v.pairs.dtype
        self._rows = WINDOW if space.size <= SMALL else rows
        self._sums: list[Array] = []  # of s and of y, each with those rows
        self.count = 0
        self.unit = 0.0  # y is divided by it and s multiplied, which brings both into range

    def add(self, secant: Secant) -> None:
        space, root, row = self._space, math.sqrt(secant.ys), self.count % self._rows
        xp, n, self.unit = space.xp, space.size, self.unit or secant.gmax / root
        if not self._sums:
            where = device_keyword(space.v.x)
            self._sums = [zero_rows(xp, n, where, self._rows, self.dtype) for _ in "sy"]
        latest = Latest.of(space.v, (self.unit / root, 1 / (self.unit * root)), self.dtype)
        self._sums = _added(xp, self._sums, np.int32(row), latest)
        self.count += 1

    def steps(self, leaf: Leaf) -> Steps:
        rows = min(self.count, self._rows)
        return Steps.of(self._space.xp, *(leaf.of(self._space.xp, a[:rows, :]) for a in self._sums))

    def stored(self) -> tuple[Any, dict[str, Array]]:
        scalars = {
            "is_wide": self._is_wide,
            "rows": self._rows,
            "count": self.count,
            "unit": self.unit,
        }
        return scalars, dict(zip(("window_s", "window_y"), self._sums, strict=False))

    @classmethod
    def from_stored(cls, space: Workspace, stored: Any, arrays: Mapping[str, Array]) -> "Window":
        window = cls(space, math.inf if stored["is_wide"] else 1.0, stored["rows"])
        window.count, window.unit = stored["count"], stored["unit"]
        for side in "sy" if window.count else "":
            window._sums.append(
                cast(space.xp, space.copy_in(arrays[f"window_{side}"]), window.dtype)
            )
        return window


@as_one_program
def _added(xp: Namespace, sums: list[Array], row: Any, latest: Latest) -> list[Array]:
    if hasattr(sums[0], "at"):  # JAX's arrays cannot be written
        step = latest.at(xp, lambda a: a)
        return [a.at[row].add(values) for a, values in zip(sums, step, strict=True)]
    # On the host, blocks need no long temporary and stay in cache.
    n = latest.x.shape[0]
    for block in (slice(k, k + SAMPLE) for k in range(0, n, SAMPLE)) if xp is np else [slice(None)]:
        for a, values in zip(sums, latest.at(xp, itemgetter(block)), strict=True):
            a[int(row), block] += values
    return sums


def steps_of_pairs(
    space: Workspace, pairs: PairScales, parts: list[Part]
) -> Callable[[Leaf], Steps]:
    xp, v, scales, slots = space.xp, space.v, np.array(list(pairs.values())), list(pairs)
    unit = math.exp(np.log(scales[:, 0] / scales[:, 1]).mean() / 2)  # any will do
    scales = uploaded(xp, scales * [1 / unit, unit], v.x)

    def steps(leaf: Leaf) -> Steps:
        _, _, factor, scale = next(part for part in parts if part.leaf == leaf)

        @lru_cache(1)
        def read(rows: range) -> tuple[Array, Array]:
            s, y = (
                cast(xp, xp.stack([a[leaf.start : leaf.stop] for a in side]), v.x.dtype)
                * scales[rows.start : rows.stop, k : k + 1]
                for k, side in enumerate(zip(*(v.pairs.pair(slots[k]) for k in rows), strict=True))
            )
            if factor and v.mg is not None:  # the pairs hold My
                y = factor.times(xp.reshape(y / scale, (len(rows), *factor.leaf.shape)), True)
            return s, y

        return Steps(xp, read, range(len(slots)), leaf.shape)

    return steps
