"""Fitting a diagonal to steps. The best is the root of the ratio of their squares in each entry."""

import math

from scalcg_xp._basics.arrays import Array, Namespace, cast, fetched, joined
from scalcg_xp._metrics.kinds.axes import stride_for
from scalcg_xp._metrics.kinds.diagonal.factor import DiagonalFactor
from scalcg_xp._metrics.kinds.factor import DAMPING, GAIN, SAMPLE, Energies, Fit, Sample, Steps
from scalcg_xp._vectors import Leaf

# A diagonal really fits below this misfit. Elsewhere a fitted one would only chase the steps.
MISFIT = 1.4
# There, a fit makes this power of the best change, and needs only this much damping.
_BOLD = 0.4, 1e-4


def applies(leaf: Leaf, steps: int) -> bool:
    return True


def screen(xp: Namespace, leaf: Leaf, sample: Sample) -> bool:
    """Whether s and y have the same signs, but not the same proportions."""
    some = slice(leaf.start, leaf.stop, stride_for(leaf.size, SAMPLE))
    (s, y), d = sample.latest(lambda a: a[some]), sample.diagonal
    d, products = 1.0 if d is None else d[some], s * y
    sums = [xp.sum(a) for a in (products, abs(products), s * s / d, y * y * d)]
    ys, least, *energies = fetched(xp, sums).tolist()
    return bool(least < min(MISFIT * ys, GAIN**0.5 * Energies(*energies).cost))


def fit(xp: Namespace, leaf: Leaf, steps: Steps, present: DiagonalFactor | None) -> Fit:
    ss: Array = 0
    yy: Array = 0
    ys, samples = 0, []
    for s, y in steps.reshaped(leaf.size):
        ss, yy, ys = ss + xp.sum(s * s, axis=0), yy + xp.sum(y * y, axis=0), ys + xp.sum(s * y)
        samples.append([a[:, :: stride_for(leaf.size, SAMPLE)] ** 2 for a in (s, y)])
    old = 1.0 if present is None else cast(xp, joined(xp, present.operands(False)), ss.dtype)
    sums = [ys, xp.sum(ss), xp.sum(yy)]
    ss, yy = ss / old, yy * old
    sums += [xp.sum(ss), xp.sum(yy), *_unseen(xp, *map(xp.concat, zip(*samples, strict=True)))]
    ys, *energies = fetched(xp, sums).tolist()
    plain, before, sampled, unseen = (Energies(*energies[k : k + 2]) for k in range(0, 8, 2))
    share = min(1.0, unseen.cost / sampled.cost) if 0 < sampled.cost < math.inf else 1.0
    cost = min(share * plain.cost, before.cost)
    if not cost < MISFIT * ys:  # a cautious fit goes half of the way
        cost = math.sqrt(cost * before.cost)
    power, floor = _BOLD if cost < MISFIT * ys else (0.25, DAMPING)
    s, y = (
        a * (leaf.size / (total + 1e-37)) + floor for a, total in zip((ss, yy), before, strict=True)
    )
    change = (s / y) ** power
    after = Energies(*fetched(xp, [xp.sum(ss / change), xp.sum(yy * change)]).tolist())
    factor = DiagonalFactor(xp, leaf, {"values": xp.reshape(old * change, leaf.shape)})
    return Fit(factor, after, before, cost, ys, plain.cost)


def _unseen(xp: Namespace, ss: Array, yy: Array) -> list[Array]:
    """The energies in the identity, and those of each step in the diagonal that fits the others."""
    of_s, of_y = (xp.sum(a, axis=0) * (1 + 1e-6) - a + 1e-6 * xp.mean(a) for a in (ss, yy))
    best = xp.sqrt(of_s / of_y)
    return [xp.sum(a) for a in (ss, yy, ss / best, yy * best)]
