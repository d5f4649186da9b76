"""From a finished step to the next direction: the paper's steps 4-7 and 9-11."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from scalcg_xp._algorithm.direction.dense import dense_direction, self_scaled
from scalcg_xp._algorithm.direction.restarts import RESTARTS, THRESHOLD_WITH_PAIRS, powell
from scalcg_xp._algorithm.direction.scaling import THETAS, shortest
from scalcg_xp._algorithm.direction.span import Span
from scalcg_xp._algorithm.direction.step import Step
from scalcg_xp._algorithm.line_search.conditions import Line, Point
from scalcg_xp._algorithm.line_search.first_step import FIRST_STEPS, first_trial_at_x0
from scalcg_xp._algorithm.methods import Method
from scalcg_xp._algorithm.state import Iterate
from scalcg_xp._vectors import InnerProducts, Metric, RankTwoUpdate, Table

# How much longer than a step without positive curvature the next trial is. It is the most that
# Moré and Thuente's search extrapolates.
_GROWTH_WHERE_CONCAVE = 4


class DirectionUpdate(NamedTuple):
    """The next direction, and the step to try first on it."""

    direction: tuple[float, float, float]  # as in a `StepUpdate`
    of_pairs: Table
    first_trial: float
    theta: float
    restart: bool
    steepest: bool = False  # it is -Mg, and the pairs are dropped
    of_metric: RankTwoUpdate | None = None


def _step_to(end: Point, trial: Point, line: Line, p: InnerProducts) -> Step:
    alpha, stretch = end.step, end.step / trial.step
    gg, gy, gd, yy, slide = p.gg, p.gy, p.gd, p.yy, stretch - 1
    if slide:
        gy += slide * yy
        gg, gd = gg + slide * (p.gy + gy), gd + slide * p.yd
        gy, yy = stretch * gy, stretch * stretch * yy
    gs, ys, ss = alpha * gd, stretch * alpha * p.yd, alpha * alpha * p.dd
    f_change = end.f - line.origin.f
    return Step(gg, gy, gs, yy, ys, ss, alpha, slide, p.chord_slope, end.f, f_change, line.noise)


def next_direction(
    method: Method,
    metric: Metric,
    it: Iterate,
    line: Line,
    trial: Point,
    end: Point,
    products: InnerProducts,
) -> DirectionUpdate:
    """The method's direction at `end`; the negative gradient if y.s <= 0 or that is not downhill.

    `end` is the `trial`, which gave the `products`, or the point that it slid to.
    """
    k = _step_to(end, trial, line, products)
    if k.ys > 0:
        try:
            theta = shortest(k) if metric.gives_mg else THETAS[method.theta](k)
            if method.dense_size:
                update = _dense_direction(method, it, k, metric.has_learned)
            else:
                rule = _limited_memory_direction if method.has_memory else _conjugate_direction
                update = rule(method, it, k, products, theta)
            if update and 0 < update.first_trial < math.inf and theta > 0:
                return update
        except (ArithmeticError, ValueError):  # the inner products left the range of floats
            pass
    length = k.alpha * math.sqrt(products.dd)
    if k.ys <= 0 and method.has_memory:
        # Only a bound or max_step ends a search where f is still concave. The pairs remain valid.
        if not k.slide and (update := direction_from_pairs(it, products)):
            return update
        length *= _GROWTH_WHERE_CONCAVE
    return _steepest_descent(metric.has_own_scale, products, k.slide, length)


def _limited_memory_direction(
    method: Method, it: Iterate, k: Step, products: InnerProducts, theta: float
) -> DirectionUpdate | None:
    direction, of_pairs, slope = it.memory.direction(k, theta, products.pairs)
    if not -math.inf < slope < 0:
        return None
    if it.memory.order and method.restart == "eager-powell":
        restart = powell(k, None, THRESHOLD_WITH_PAIRS)
    else:
        restart = RESTARTS[method.restart](k, None)
    return DirectionUpdate(direction, of_pairs, 1.0, theta, restart)


def _dense_direction(
    method: Method, it: Iterate, k: Step, has_learned: bool
) -> DirectionUpdate | None:
    """None also where rounding has made H indefinite. The failed search that follows resets it."""
    if not (k.yy > 0 and k.old_slope < 0):
        return None
    # The identity has no scale, so the first update starts from the usual y.s / y.y.
    tau, phi = self_scaled(k, it.theta, method.dense_size) if has_learned else (k.yy / k.ys, 1.0)
    direction, change, slope = dense_direction(k, tau, phi)
    if not -math.inf < slope < 0:
        return None
    restart = RESTARTS[method.restart](k, None)
    return DirectionUpdate(direction, np.zeros((2, 0)), 1.0, 1.0, restart, of_metric=change)


def _conjugate_direction(
    method: Method, it: Iterate, k: Step, products: InnerProducts, theta: float
) -> DirectionUpdate | None:
    span = Span.of(k, products, it.pair, it.theta)
    normal = cache(lambda: method.normal_direction(span, theta))
    restart = (method.pairs > 0 and it.pair is None) or RESTARTS[method.restart](
        k, lambda: normal().cosine(span.g)
    )
    direction = method.restart_direction(span, theta) if restart else normal()
    if not -math.inf < direction @ span.g < 0:
        return None
    rules = FIRST_STEPS[method.first_step]
    first_trial = (rules.at_restart if restart else rules.otherwise)(k, direction)
    of_g, of_y, of_d, *of_pair = direction.coefficients
    of_pairs = np.array(of_pair)[:, None][:, : it.pairs]
    return DirectionUpdate((of_g, of_y, of_d), of_pairs, first_trial, theta, restart)


@np.errstate(all="ignore")
def direction_from_pairs(it: Iterate, products: InnerProducts) -> DirectionUpdate | None:
    """Along -Hg, from the kept pairs alone."""
    if not it.memory.order:
        return None
    of_pairs = it.memory.coefficients(it.theta, products.pairs[0], products.pairs[2])
    if not -math.inf < float(np.vdot(of_pairs, products.pairs[0::2])) - it.theta * products.gg < 0:
        return None
    return DirectionUpdate((-it.theta, 0.0, 0.0), of_pairs, 1.0, it.theta, restart=False)


@np.errstate(all="ignore")
def restart_with_pairs(it: Iterate, p: InnerProducts, eps: float) -> DirectionUpdate | None:
    """-Hg at a point that was set from outside, where the pairs may be far out of scale."""
    if (update := direction_from_pairs(it, p)) is None:
        return None
    slope = it.theta * p.gg - float(np.vdot(update.of_pairs, p.pairs[0::2]))
    return update._replace(first_trial=first_trial_at_x0(p, slope, eps, preconditioned=True))


def steepest_restart(
    method: Method, metric: Metric, it: Iterate, p: InnerProducts, eps: float
) -> DirectionUpdate:
    """-Mg at an evaluated point. The first trial is as long as the last step, if there was one."""
    length = it.step_length or FIRST_STEPS[method.first_step].length_at_x0
    update = _steepest_descent(metric.has_own_scale, p, 0.0, length)
    if length or not 0 < (slope := update.theta * p.gg) < math.inf:
        return update
    trial = first_trial_at_x0(p, slope, eps, metric.has_own_scale)
    return update._replace(first_trial=trial) if 0 < trial < math.inf else update


def _steepest_descent(
    has_own_scale: bool, products: InnerProducts, slide: float, length: float | None
) -> DirectionUpdate:
    """The direction -Mg, with the first trial at a distance of `length` if that is known.

    It is scaled so that its largest element is about 1, which keeps slopes in range even where g.g
    overflows. A metric that has a scale of its own keeps it.
    """
    theta = first_trial = 1.0
    if products.free_gmax and not has_own_scale:
        theta = 1 / max(products.free_gmax, 1e-300)
        norm = theta * math.sqrt(products.gg)
        if length and norm and 0 < length / norm < math.inf:
            first_trial = length / norm
    direction = (-theta, -theta * slide, 0.0)
    return DirectionUpdate(
        direction, np.zeros((2, 0)), first_trial, theta, restart=True, steepest=True
    )
