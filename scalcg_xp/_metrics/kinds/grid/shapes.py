"""Guessing the shape of a grid that was flattened.

An entry resembles the one a row further on far more than those a quarter of a row beside that.
"""

import math

import numpy as np

from scalcg_xp._basics.arrays import Array, Namespace, joined, uploaded
from scalcg_xp._basics.jitting import as_one_program, fetching
from scalcg_xp._metrics.kinds.axes import stride_for
from scalcg_xp._metrics.kinds.evidence import FEW, SAMPLE
from scalcg_xp._metrics.kinds.grid.factor import long_axes
from scalcg_xp._vectors import Leaf, Table

# A lag is a stride if the differences across it are at most this share of those beside it.
_PEAK = 0.8


def guessed_shapes(xp: Namespace, flat: Leaf, s: Array, y: Array) -> list[Leaf]:
    """From a step of a leaf that has one axis: the best guess, then those with one axis fewer."""
    n, width = flat.shape[0], 1 + flat.is_complex
    small = np.arange(2, math.isqrt(n) + 1)
    small = small[n % small == 0]
    divisors = np.unique(np.append(small, n // small))
    (s, y, places), strides = _with_places(xp, s, y), [1]
    while (lags := divisors[(divisors % (last := strides[-1]) == 0) & (divisors > last)]).size:
        aside = last * np.maximum(1, lags // last // 4)
        all_lags = width * np.stack([lags, lags - aside, lags + aside])
        at, before, after = np.moveaxis(_differences(xp, s, y, places, all_lags), 1, 0)
        each = np.nan_to_num(at / np.minimum(before, after), nan=1.0)
        shares = np.where(each.max(axis=0) < 1.1, each.prod(axis=0) ** (1 / 3), 1.0)
        if not (
            peaks := {
                lag: share
                for lag, share in zip(lags.tolist(), shares, strict=True)
                if share < _PEAK
            }
        ):
            break
        # The clearest peak may be that of a plane, or of two rows.
        while peaks:
            stride = min(peaks, key=peaks.__getitem__)
            peaks = {lag: peaks[lag] for lag in peaks if stride % lag == 0 and lag < stride}
        strides.append(stride)
    shapes = []
    for some in (strides, *(strides[:k] + strides[k + 1 :] for k in range(1, len(strides)))):
        lengths = [b // a for a, b in zip(some, [*some[1:], n], strict=True)]
        shapes.append(flat.reshaped(*lengths[::-1]))
    return [leaf for leaf in shapes if long_axes(leaf)] or [flat]


@as_one_program
def _with_places(xp: Namespace, s: Array, y: Array) -> tuple[Array, Array, Array]:
    """Half lie evenly, and half where s is largest, since a step may touch only a few entries."""
    s, y = joined(xp, [s]), joined(xp, [y])
    stride = stride_for(s.shape[0], 2 * SAMPLE)
    order = xp.argsort(abs(s[::stride]))
    count = min(FEW // 2, order.shape[0] // 2)
    return s, y, stride * xp.concat([order[:: order.shape[0] // count], order[-count:]])


def _differences(xp: Namespace, s: Array, y: Array, places: Array, lags: Table) -> Table:
    """Of s, |s| and |y| across each lag, as a share of their squares."""
    there = np.append(0, lags)[:, None]
    differences, squares = _sums(xp, s, y, places, there).reshape(2, 3, *lags.shape)
    shares: Table = differences / squares
    return shares


@fetching
def _sums(xp: Namespace, s: Array, y: Array, places: Array, lags: Array) -> list[Array]:
    lags = uploaded(xp, lags, s)
    where = xp.where(places < s.shape[0] // 2, places + lags, places - lags) % s.shape[0]
    s, y = (xp.reshape(xp.take(a, joined(xp, [where])), where.shape) for a in (s, y))
    values = xp.stack([s, abs(s), abs(y)])
    here, there = values[:, :1, :], values[:, 1:, :]
    return [xp.sum(a, axis=-1) for a in ((here - there) ** 2, here * here + there * there)]
