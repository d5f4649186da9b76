"""Tests for a grid on a sample of one step, which need no long vector. The cheapest comes first."""

import math
from functools import partial
from typing import TypeAlias

import numpy as np

from scalcg_xp._basics.arrays import Array, Namespace, cast
from scalcg_xp._basics.jitting import as_one_program, fetching
from scalcg_xp._basics.precision import full_precision_matmul
from scalcg_xp._basics.reductions import sums_along
from scalcg_xp._metrics.kinds.axes import part, stride_for
from scalcg_xp._metrics.kinds.evidence import FEW, SAMPLE, Latest, Sample
from scalcg_xp._metrics.kinds.factor import GAIN
from scalcg_xp._metrics.kinds.grid.factor import SHORTEST_AXIS, long_axes
from scalcg_xp._metrics.kinds.grid.hats import Hats
from scalcg_xp._metrics.kinds.grid.transforms import FIXED, FREE, Axis, transformed
from scalcg_xp._vectors import SHORT, Leaf, Table

Lines: TypeAlias = list[tuple[Array, Array]]
"""For each long axis, the s and y of a stack of steps on some lines along it."""

# The least ratio between the roughness of s and of y, beyond what chance gives.
_ROUGHER = 1.5
# The share of entries that equal those of the next block, from which the blocks count as copies.
_COPIES = 0.8


def screen(xp: Namespace, leaf: Leaf, sample: Sample) -> bool:
    lag, gain = _coupled_lag(xp, leaf, sample), GAIN
    if lag and len(leaf.axes) == 1:
        gain = GAIN**0.5  # it may hide another axis, which would gain as much
        channels = lag // (1 + leaf.is_complex)
        if leaf.shape[0] >= SHORTEST_AXIS * channels:
            leaf = leaf.reshaped(leaf.shape[0] // channels, channels)
    return bool(lag) and _spectral_gain(xp, leaf, sample) < gain


def _coupled_lag(xp: Namespace, leaf: Leaf, sample: Sample) -> int:
    """One over which y is clearly rougher or smoother than s, as no diagonal explains; or 0."""
    lags = [math.prod(leaf.shape[index:][1:]) for index in long_axes(leaf)]
    if len(leaf.axes) == 1:
        lags += [k * lags[0] for k in range(2, SHORT + 1) if leaf.shape[0] % k == 0]
    ss, yy, ys, size = _products(xp, leaf, lags, sample.latest)
    # A sample tends to miss the largest entries of y, so half of the gain is enough to look on.
    if size <= 1.001 * ys or GAIN * ss * yy <= ys * ys:
        return 0
    s_minus, y_minus, s_plus, y_plus, equal = _across(xp, leaf, lags, sample.latest).reshape(5, -1)
    ratios = abs(np.log(y_minus / y_plus * s_plus / s_minus))
    is_clear = ratios > math.log(_ROUGHER) + 5 / math.sqrt(min(FEW, len(_places(leaf, lags))))
    if not is_clear.any():
        return 0
    # Interleaved copies of one small problem stay equal, unless a filter's edges set them apart.
    periods = [lag for lag, share in zip(lags, equal, strict=True) if share > _COPIES]
    if 1 < min(periods, default=0) <= SHORT * (1 + leaf.is_complex):
        return 0
    return lags[int(np.where(is_clear, ratios, 0).argmax())]


def _places(leaf: Leaf, lags: list[int]) -> range:
    """The first steps on a large grid may show only along its edges, which a few would miss."""
    count = min(max(FEW, leaf.size // 64), 2 * SAMPLE)
    return range(leaf.start, leaf.stop - max(lags), stride_for(leaf.size, count))


@fetching
def _products(xp: Namespace, leaf: Leaf, lags: list[int], latest: Latest) -> list[Array]:
    at = _places(leaf, lags)
    s, y = latest.at(xp, lambda a: a[at.start : at.stop : at.step])
    times = full_precision_matmul(xp, s)
    return [times(s, s), times(y, y), times(s, y), times(abs(s), abs(y))]


@fetching
def _across(xp: Namespace, leaf: Leaf, lags: list[int], latest: Latest) -> list[Array]:
    """For each lag: the squares of differences and of sums, and the share of equal y."""
    at = _places(leaf, lags)
    rows = [slice(at.start + k, at.stop + k, at.step) for k in (0, *lags)]
    both = xp.stack(latest.at(xp, lambda a: xp.stack([a[row] for row in rows])))
    y = both[1, ...]
    has_moved = abs(y[:1, :]) > 1e-4 * xp.max(abs(y))  # a step may be local
    is_equal = has_moved & (abs(y[1:, :] - y[:1, :]) <= 1e-6 * abs(y[:1, :]))
    equal, moved = (xp.sum(cast(xp, a, y.dtype), axis=-1) for a in (is_equal, has_moved))
    both -= xp.mean(both, axis=-1, keepdims=True)  # a coupling through the sum takes just one pair
    near, here = both[:, 1:, :], both[:, :1, :]
    return [*(xp.sum(a * a, axis=-1) for a in (near - here, near + here)), equal / moved]


def lines(leaf: Leaf, index: int) -> tuple[slice, ...]:
    """Some evenly spread lines along this axis."""
    others = [k for k in long_axes(leaf) if k != index]
    stride = math.ceil(max(2, leaf.size / SAMPLE) ** (1 / len(others))) if others else 1
    strides = [
        min(stride, leaf.shape[k] // 3) if k in others else 1 for k in range(-len(leaf.shape), 0)
    ]
    return tuple(slice(k // 2, None, k) for k in strides)


def _spectral_gain(xp: Namespace, leaf: Leaf, sample: Sample) -> float:
    """The share of the misfit that a multiplier over frequencies promises to leave."""
    samples = _stretches(xp, leaf, sample.latest)
    return float(basis_gains(xp, long_axes(leaf), [samples], (FREE, FIXED)).min(axis=1).prod())


@as_one_program
def _stretches(xp: Namespace, leaf: Leaf, latest: Latest) -> Lines:
    each = (latest.at(xp, partial(_stretch, xp, leaf, k)) for k in long_axes(leaf))
    return [(s[None, ...], y[None, ...]) for s, y in each]


def _stretch(xp: Namespace, leaf: Leaf, index: int, flat: Array) -> Array:
    """The `lines`, or the middle of very long ones."""
    start = max(0, (leaf.shape[index] - SAMPLE) // 2)
    return part(leaf.of(xp, flat)[lines(leaf, index)], index, start, leaf.shape[index] - start)


def basis_gains(
    xp: Namespace, axes: list[int], samples: list[Lines], edges: tuple[int, ...]
) -> Table:
    """For each axis: the share of the misfit that each edge's transform leaves."""
    lengths = [s.shape[index] for index, (s, _) in zip(axes, samples[0], strict=True)]
    counts = [
        2 * Hats(-1, m, Axis(-1, edge).first_frequency).knots for m in lengths for edge in edges
    ]
    pieces = np.split(_by_band(xp, axes, samples, edges), np.cumsum(counts)[:-1])
    gains = [
        np.sqrt(s * y).sum() / np.sqrt(s.sum() * y.sum())
        for s, y in (np.split(a, 2) for a in pieces)
    ]
    return np.nan_to_num(np.reshape(gains, (-1, len(edges))), nan=1.0)


@fetching
def _by_band(
    xp: Namespace, axes: list[int], samples: list[Lines], edges: tuple[int, ...]
) -> list[Array]:
    sums = []
    for index, *pairs in zip(axes, *samples, strict=True):
        both = xp.stack([xp.concat(side) for side in zip(*pairs, strict=True)])
        others = tuple(k for k in range(1 - both.ndim, 0) if k != index)
        for axis in (Axis(index, edge) for edge in edges):
            squares = sums_along(xp, transformed(xp, 1.0 * both, (axis,)) ** 2, others)
            squares = xp.reshape(squares, (2, -1))
            sums.append(Hats(-1, both.shape[index], axis.first_frequency).sums(xp, squares))
    return sums
