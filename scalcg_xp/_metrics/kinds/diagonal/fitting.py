"""Fitting a diagonal to steps. The best is the root of the ratio of their squares in each entry."""

import math
from typing import Any

from scalcg_xp._basics.arrays import Array, Namespace, cast, copied, fetched
from scalcg_xp._basics.jitting import as_one_program, fetching
from scalcg_xp._metrics.kinds.axes import stride_for
from scalcg_xp._metrics.kinds.diagonal.factor import DiagonalFactor
from scalcg_xp._metrics.kinds.evidence import SAMPLE, Latest, Sample, Steps
from scalcg_xp._metrics.kinds.factor import DAMPING, GAIN, Energies, Fit
from scalcg_xp._vectors import Leaf

# A diagonal really fits below this misfit. Elsewhere a fitted one would only chase the steps.
MISFIT = 1.4
# There, a fit makes this power of the best change, and needs only this much damping.
_BOLD = 0.4, 1e-4


def applies(leaf: Leaf, steps: int) -> bool:
    return True


def screen(xp: Namespace, leaf: Leaf, sample: Sample) -> bool:
    """Whether s and y have the same signs, but not the same proportions."""
    ys, least, *energies = _sampled(
        xp, leaf.without_graph(), sample.latest, sample.diagonal
    ).tolist()
    return bool(least < min(MISFIT * ys, GAIN**0.5 * Energies(*energies).cost))


@fetching
def _sampled(xp: Namespace, leaf: Leaf, latest: Latest, d: Array | None) -> list[Array]:
    some = slice(leaf.start, leaf.stop, stride_for(leaf.size, SAMPLE))
    s, y = latest.at(xp, lambda a: a[some])
    ss, yy = s * s, y * y
    if d is not None:
        d = cast(xp, d[some], s.dtype)
        ss, yy = ss / d, yy * d
    return [xp.sum(a) for a in (s * y, abs(s * y), ss, yy)]


def fit(xp: Namespace, leaf: Leaf, steps: Steps, present: DiagonalFactor | None) -> Fit:
    totals, samples = None, []
    for step in steps:
        totals, sample = _added(xp, totals, *step)
        samples.append(sample)
    old = 1.0 if present is None else present.arrays["values"]
    totals, sums = _judged(xp, totals, samples, old)
    ys, *energies = fetched(xp, [sums]).tolist()
    plain, before, sampled, unseen = (Energies(*energies[k : k + 2]) for k in range(0, 8, 2))
    share = min(1.0, unseen.cost / sampled.cost) if 0 < sampled.cost < math.inf else 1.0
    cost = min(share * plain.cost, before.cost)
    if not cost < MISFIT * ys:  # a cautious fit goes half of the way
        cost = math.sqrt(cost * before.cost)
    units = [leaf.size / (energy + 1e-37) for energy in before]
    values, sums = _changed(xp, totals, units, *_BOLD if cost < MISFIT * ys else (0.25, DAMPING))
    after = Energies(*fetched(xp, [sums]).tolist())
    return Fit(DiagonalFactor(xp, leaf, {"values": values}), after, before, cost, ys, plain.cost)


@as_one_program
def _added(xp: Namespace, totals: Any, s: Array, y: Array) -> tuple[Any, list[Array]]:
    """The squares of s and y in each entry, and y.s; and some of those of each step."""
    ys = xp.sum(s * y)
    squares = s * s, y * y
    rows = (xp.reshape(a, (a.shape[0], -1)) for a in squares)
    samples = [copied(xp, a[:, :: stride_for(a.shape[1], SAMPLE)]) for a in rows]
    own = [a[0, ...] if a.shape[0] == 1 else xp.sum(a, axis=0) for a in squares]
    own.append(ys)
    for k, earlier in enumerate(totals or ()):
        own[k] += earlier
    return own, samples


@as_one_program
def _judged(xp: Namespace, totals: Any, samples: Any, old: Array) -> tuple[Any, Array]:
    ss, yy, ys = totals
    old = cast(xp, old, ss.dtype) if getattr(old, "ndim", 0) else old
    own, sampled = (ss / old, yy * old), map(xp.concat, zip(*samples, strict=True))
    return (*own, old), xp.stack([ys, *map(xp.sum, (ss, yy, *own)), *_unseen(xp, *sampled)])


@as_one_program
def _changed(
    xp: Namespace, totals: Any, units: list[float], power: float, damping: float
) -> tuple[Array, Array]:
    ss, yy, old = totals
    change = ((units[0] * ss + damping) / (units[1] * yy + damping)) ** power
    return old * change, xp.stack([xp.sum(ss / change), xp.sum(yy * change)])


def _unseen(xp: Namespace, ss: Array, yy: Array) -> list[Array]:
    """The energies in the identity, and those of each step in the diagonal that fits the others."""
    of_s, of_y = ((1 + 1e-6) * xp.sum(a, axis=0) - a + 1e-6 * xp.mean(a) for a in (ss, yy))
    best = xp.sqrt(of_s / of_y)
    return [xp.sum(a) for a in (ss, yy, ss / best, yy * best)]
