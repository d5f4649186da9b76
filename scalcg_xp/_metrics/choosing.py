"""Choosing each leaf's factor by the misfit, and then the metric."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from scalcg_xp._basics.arrays import Array, cast
from scalcg_xp._metrics.factors import Energies, Factor, Fit, Steps
from scalcg_xp._metrics.grid import GridFactor, fit_grid, long_axes
from scalcg_xp._metrics.kronecker import (
    KroneckerFactor,
    fit_kronecker,
    has_a_dense_axis,
    lengths_of,
)
from scalcg_xp._metrics.scaling import Scaling, diagonal_cost, fit_diagonal
from scalcg_xp._metrics.structured import StructuredMetric
from scalcg_xp._vectors import Leaf, Metric, Total

# A Kronecker factor improves with each fit, so a leaf leaves it only for this share of the misfit.
_LEAVE = 0.9


class Choice(NamedTuple):
    """For one leaf. The costs and energies are on the same steps."""

    fit: Fit
    cost: float
    diagonal_cost: float
    before: Energies | None  # in its present factor, if it has one


class _Sums(NamedTuple):
    """Over the leaves, and then over the processes."""

    present_s: float
    present_y: float
    diagonal_cost: float
    new_cost: float
    grids: float  # the leaves that get such a factor
    matrices: float
    log_scales: float  # the logarithms of the best scales, each weighted by its leaf's cost
    weights: float


class Rule(NamedTuple):
    """When a new metric is taken."""

    share: float  # of the present misfit, that it must leave
    may_go_back: bool = True  # to the diagonal, if that beats the present metric and the new one


ALWAYS = Rule(math.inf, may_go_back=False)


def chosen_metric(
    present: Metric, choose: Callable[[Leaf], Choice], rule: Rule, total: Total
) -> Metric | None:
    """The metric to go on with, which may be the present one; None for the diagonal."""
    options = present.options
    choices, own = [choose(leaf) for leaf in options.leaves], np.zeros(len(_Sums._fields))
    for leaf, choice in zip(options.leaves, choices, strict=True):
        own += _sums_of(choice, _factor_of(present, leaf)[1])
    sums = _Sums(*total(own).tolist())
    now = Energies(*sums[:2]).cost if present.gives_mg else sums.diagonal_cost
    if present.gives_mg and rule.may_go_back and not min(now, sums.new_cost) < sums.diagonal_cost:
        return None
    is_sound = sums.grids + sums.matrices > 0 and 0 < sums.weights < math.inf
    if not (is_sound and sums.new_cost < rule.share * now):
        return present
    usual = math.exp(sums.log_scales / sums.weights)  # also for a leaf that has not moved
    scales = [(choice.fit.energies.best_scale or usual) / usual for choice in choices]
    if len(scales) == 1 and not options.is_split:
        scales = [1.0]  # exactly, which saves a scaled copy of the factor
    metric = StructuredMetric(present.space, options, [c.fit.factor for c in choices], scales)
    metric.name = KroneckerFactor.name if sums.matrices else GridFactor.name
    return metric


def _sums_of(choice: Choice, scale: float) -> _Sums:
    (factor, energies), cost, (s, y) = choice.fit, choice.cost, choice.before or (0.0, 0.0)
    kinds = type(factor) is GridFactor, type(factor) is KroneckerFactor and len(factor.parts) > 1
    weighted = (cost * math.log(best), cost) if (best := energies.best_scale) else (0.0, 0.0)
    return _Sums(s / scale, y * scale, choice.diagonal_cost, cost, *kinds, *weighted)


def _factor_of(present: Metric, leaf: Leaf) -> tuple[Factor | None, float]:
    return present.factor_of(leaf) if isinstance(present, StructuredMetric) else (None, 1.0)


def _learned_diagonal(present: Metric, leaf: Leaf, steps: Steps) -> Array | None:
    xp, shadow, old = present.space.xp, present.space.v.shadow, _factor_of(present, leaf)[0]
    if shadow is not None:
        return cast(xp, leaf.of(xp, shadow), steps.s.dtype)
    return cast(xp, old.values, steps.s.dtype) if type(old) is Scaling else None


def grid_or_diagonal(
    present: Metric, leaf: Leaf, steps: Steps, is_forced: bool = False, tries_grid: bool = True
) -> Choice:
    xp, old = present.space.xp, _factor_of(present, leaf)[0]
    learned, fit, before = _learned_diagonal(present, leaf, steps), None, None
    ys, diagonal = diagonal_cost(xp, steps, learned)
    if tries_grid and long_axes(leaf):
        fit, before = fit_grid(xp, leaf, steps, ys, old if type(old) is GridFactor else None)
    if old and not before:
        before = old.energies(steps)
    if fit and fit.energies.cost < (math.inf if is_forced else diagonal):
        return Choice(fit, fit.energies.cost, diagonal, before)
    return Choice(fit_diagonal(xp, leaf, steps, learned), diagonal, diagonal, before)


def among_all(present: Metric, leaf: Leaf, steps: Steps, count: int, is_forced: bool) -> Choice:
    """A Kronecker factor has many numbers, so it is judged on steps that it has not seen."""
    xp, old, newer = present.space.xp, _factor_of(present, leaf)[0], steps.some(len(steps) // 2)
    if is_forced:
        return refitted(present, leaf, steps, count, starts=True)
    other = grid_or_diagonal(present, leaf, newer, tries_grid=type(old) is GridFactor)
    # A vector that is no grid gets a diagonal in any case.
    is_diagonal = not has_a_dense_axis(leaf, count)
    if is_diagonal and (type(other.fit.factor) is GridFactor or len(lengths_of(leaf)) > 1):
        return other
    if type(old) is KroneckerFactor and other.before:
        fit, cost = fit_kronecker(xp, leaf, steps, old, count)[0], other.before.cost
    else:
        first = fit_kronecker(xp, leaf, steps.some(0, len(steps) // 2), None, count)[0].factor
        assert isinstance(first, KroneckerFactor)
        fit, unseen = fit_kronecker(xp, leaf, newer, first, count)
        cost = unseen.cost
    if is_diagonal:
        return other._replace(fit=fit, cost=min(cost, other.cost))
    return other if other.cost < _LEAVE * cost else other._replace(fit=fit, cost=cost)


def refitted(present: Metric, leaf: Leaf, steps: Steps, count: int, starts: bool = False) -> Choice:
    """With the kind of factor that the leaf has, and no comparison."""
    xp, old = present.space.xp, _factor_of(present, leaf)[0]
    if type(old) is KroneckerFactor or starts:
        fit = fit_kronecker(xp, leaf, steps, old if type(old) is KroneckerFactor else None, count)[
            0
        ]
    elif type(old) is GridFactor:
        fit = Fit(old, old.energies(steps.some(-2)))
    else:
        fit = fit_diagonal(xp, leaf, steps, _learned_diagonal(present, leaf, steps))
    return Choice(fit, fit.energies.cost, fit.energies.cost, fit.energies)
