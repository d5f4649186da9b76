"""Choosing each leaf's factor by the misfit on a window's steps, and then the metric."""

import math
from typing import NamedTuple

import numpy as np

from scalcg_xp._basics.arrays import Array, Namespace, cast, fetched, joined
from scalcg_xp._basics.precision import full_precision_matmul
from scalcg_xp._metrics.factors import Energies, Factor, Fit, Steps, reshaped
from scalcg_xp._metrics.grid import GridFactor, fit_grid, long_axes
from scalcg_xp._metrics.structured import StructuredMetric
from scalcg_xp._metrics.window import Window
from scalcg_xp._vectors import Leaf, Metric, Total

# The shares of the misfit for which a run leaves the diagonal, and takes a new fit. Both take
# work to bring the pairs along.
_ADOPT, _REFIT = 0.7, 0.8
# The entries on which a diagonal is judged.
_SAMPLE = 1 << 14
# The share of the mean energy that each entry gets in a fit of a diagonal, so that few steps do.
_SHRINKAGE = 0.1


class _Sums(NamedTuple):
    """Over the leaves, and then over the processes."""

    present_s: float  # the energies in the present metric, if that has factors
    present_y: float
    diagonal_cost: float
    new_cost: float
    structured: float  # the variables whose new factor is no diagonal
    log_scales: float  # the logarithms of the best scales, each weighted by its leaf's cost
    weights: float


def chosen_metric(present: Metric, window: Window, is_forced: bool, total: Total) -> Metric | None:
    """The metric to go on with, which may be the present one; None for the diagonal."""
    space, options, fits, own = present.space, present.options, [], np.zeros(len(_Sums._fields))
    structured = present if isinstance(present, StructuredMetric) else None
    for leaf in options.leaves:
        fit, sums = _fit_leaf(present, leaf, window.steps(leaf), is_forced)
        fits.append(fit)
        own += sums
    sums = _Sums(*total(own).tolist())
    now = Energies(*sums[:2]).cost if structured else sums.diagonal_cost
    if structured and not (is_forced or min(now, sums.new_cost) < sums.diagonal_cost):
        return None
    share = _REFIT if structured else math.inf if is_forced else _ADOPT
    if not (sums.structured and sums.weights and sums.new_cost < share * now):
        return present
    usual = math.exp(sums.log_scales / sums.weights)  # also for a leaf that has not moved
    scales = [(fit.energies.best_scale or usual) / usual for fit in fits]
    return StructuredMetric(space, options, "grid", [fit.factor for fit in fits], scales)


def _fit_leaf(present: Metric, leaf: Leaf, steps: Steps, is_forced: bool) -> tuple[Fit, _Sums]:
    xp, shadow, learned = present.space.xp, present.space.v.shadow, None
    old, scale = present.factor_of(leaf) if isinstance(present, StructuredMetric) else (None, 1.0)
    if shadow is not None:
        learned = cast(xp, leaf.of(xp, shadow), steps[0][0].dtype)
    elif type(old) is Factor:
        learned = cast(xp, old.values, steps[0][0].dtype)
    (ys, diagonal_cost), fit, before = _diagonal_cost(xp, steps, learned), None, None
    if long_axes(leaf):
        fit, before = fit_grid(xp, leaf, steps, ys, old if type(old) is GridFactor else None)
    if fit and fit.energies.cost < (math.inf if is_forced else diagonal_cost):
        cost, size = fit.energies.cost, leaf.size
    else:
        fit, cost, size = _diagonal_fit(xp, leaf, steps, learned), diagonal_cost, 0
    s, y = (before or old.energies(reshaped(xp, steps, old.leaf))) if old else (0.0, 0.0)
    best = fit.energies.best_scale
    weighted = (cost * math.log(best), cost) if best else (0.0, 0.0)
    return fit, _Sums(s / scale, y * scale, diagonal_cost, cost, size, *weighted)


def _diagonal_cost(xp: Namespace, steps: Steps, learned: Array | None) -> tuple[float, float]:
    """The sum of y.s, and the least cost among diagonals.

    A diagonal has as many numbers as a step, so a new one is judged on steps that it has not seen.
    A sample shows by how much it beats the identity.
    """
    flat = [[joined(xp, [a]) for a in step] for step in steps]
    times, stride = full_precision_matmul(xp, flat[0][0]), flat[0][0].shape[0] // _SAMPLE | 1
    whole = [times(a, b) for s, y in flat for a, b in ((s, y), (s, s), (y, y))]
    ss, yy = (xp.stack([a[::stride] for a in side]) ** 2 for side in zip(*flat, strict=True))
    diagonals = [1.0] if learned is None else [1.0, joined(xp, [learned])[::stride]]
    others = [
        xp.sum(a, axis=0, keepdims=True) * (1 + 1e-6) - a + 1e-6 * xp.mean(a) for a in (ss, yy)
    ]
    diagonals.append(xp.sqrt(others[0] / others[1]))
    numbers = fetched(xp, whole + [xp.sum(a) for d in diagonals for a in (ss / d, yy * d)])
    ys, *plain = numbers[: len(whole)].reshape(-1, 3).sum(axis=0).tolist()
    costs = [Energies(*pair).cost for pair in numbers[len(whole) :].reshape(-1, 2).tolist()]
    return ys, Energies(*plain).cost * (min(costs) / costs[0] if 0 < costs[0] < math.inf else 1.0)


def _diagonal_fit(xp: Namespace, leaf: Leaf, steps: Steps, values: Array | None) -> Fit:
    """Half of the way from the present values to those that fit these steps best."""
    values = xp.ones_like(steps[0][0]) if values is None else values
    s, y = sum(s * s for s, _ in steps) / values, sum(y * y for _, y in steps) * values
    s, y = (a / (xp.mean(a) + 1e-37) + _SHRINKAGE for a in (s, y))
    factor = Factor(xp, leaf, values.dtype, values * (s / y) ** 0.25)
    return Fit(factor, factor.energies(steps))
