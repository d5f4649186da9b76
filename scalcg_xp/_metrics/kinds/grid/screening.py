"""Tests for a grid on a sample of one step, which need no long vector. The cheapest comes first."""

import math
from functools import partial

import numpy as np

from scalcg_xp._basics.arrays import Array, Namespace, cast, fetched
from scalcg_xp._basics.precision import full_precision_matmul
from scalcg_xp._metrics.kinds.axes import part, stride_for
from scalcg_xp._metrics.kinds.factor import FEW, GAIN, SAMPLE, SHORT, Sample
from scalcg_xp._metrics.kinds.grid.factor import SHORTEST_AXIS, long_axes
from scalcg_xp._metrics.kinds.grid.hats import Hats
from scalcg_xp._metrics.kinds.grid.transforms import FIXED, FREE, Axis, transformed
from scalcg_xp._vectors import Leaf, Table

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
    # The first steps on a large grid may show only along its edges, which a few entries would miss.
    count = min(max(FEW, leaf.size // 64), 2 * SAMPLE)
    start, stop, stride = leaf.start, leaf.stop - max(lags), stride_for(leaf.size, count)
    s, y = sample.latest(lambda a: a[start:stop:stride])
    times = full_precision_matmul(xp, s)
    ss, yy, ys, size = fetched(xp, [times(s, s), times(y, y), times(s, y), times(abs(s), abs(y))])
    if size <= 1.001 * ys or GAIN**2 * ss * yy <= ys * ys:
        return 0
    both = xp.stack(
        sample.latest(lambda a: xp.stack([a[start + k : stop + k : stride] for k in (0, *lags)]))
    )
    y = both[1, ...]
    has_moved = abs(y[:1, :]) > 1e-4 * xp.max(abs(y))  # a step may be local
    is_equal = has_moved & (abs(y[1:, :] - y[:1, :]) <= 1e-6 * abs(y[:1, :]))
    equal, moved = (xp.sum(cast(xp, a, y.dtype), axis=-1) for a in (is_equal, has_moved))
    both -= xp.mean(both, axis=-1, keepdims=True)  # a coupling through the sum takes just one pair
    near, here = both[:, 1:, :], both[:, :1, :]
    sums = [xp.sum(a * a, axis=-1) for a in (near - here, near + here)]
    (s_minus, y_minus), (s_plus, y_plus) = fetched(xp, sums).reshape(2, 2, -1)
    ratios = abs(np.log(y_minus / y_plus * s_plus / s_minus))
    is_clear = ratios > math.log(_ROUGHER) + 5 / math.sqrt(min(FEW, s.shape[0]))
    if not is_clear.any():
        return 0
    # Interleaved copies of one small problem stay equal, unless a filter's edges set them apart.
    shares = dict(zip(lags, fetched(xp, [equal / moved]), strict=True))
    periods = [lag for lag in lags if shares[lag] > _COPIES]
    if 1 < min(periods, default=0) <= SHORT * (1 + leaf.is_complex):
        return 0
    return lags[int(np.where(is_clear, ratios, 0).argmax())]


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
    samples = {
        index: sample.latest(partial(_stretch, xp, leaf, index)) for index in long_axes(leaf)
    }
    return float(basis_gains(xp, samples, (FREE, FIXED)).min(axis=1).prod())


def _stretch(xp: Namespace, leaf: Leaf, index: int, flat: Array) -> Array:
    """The `lines`, or the middle of very long ones."""
    start = max(0, (leaf.shape[index] - SAMPLE) // 2)
    return part(leaf.of(xp, flat)[lines(leaf, index)], index, start, leaf.shape[index] - start)


def basis_gains(
    xp: Namespace, samples: dict[int, tuple[Array, Array]], edges: tuple[int, ...]
) -> Table:
    """For each axis's s and y: the share of the misfit that each edge's transform leaves."""
    sums, counts = [], []
    for index, pair in samples.items():
        both = xp.stack(pair)
        others = tuple(k for k in range(1 - both.ndim, 0) if k != index)
        for axis in (Axis(index, edge) for edge in edges):
            squares = transformed(xp, 1.0 * both, (axis,)) ** 2
            hats = Hats(-1, both.shape[index], axis.first_frequency)
            sums.append(hats.sums(xp, xp.sum(squares, axis=others) if others else squares))
            counts.append(2 * hats.knots)
    pieces = np.split(fetched(xp, sums), np.cumsum(counts)[:-1])
    gains = [
        np.sqrt(s * y).sum() / np.sqrt(s.sum() * y.sum())
        for s, y in (np.split(a, 2) for a in pieces)
    ]
    return np.nan_to_num(np.reshape(gains, (-1, len(edges))), nan=1.0)
