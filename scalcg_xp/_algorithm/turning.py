"""From a finished step to the next direction: the paper's steps 4-7 and 9-11."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from scalcg_xp._algorithm.first_steps import FIRST_STEPS
from scalcg_xp._algorithm.line import Line, Point
from scalcg_xp._algorithm.methods import Method
from scalcg_xp._algorithm.restarts import ONCE_LOST, RESTARTS, powell
from scalcg_xp._algorithm.state import Iterate
from scalcg_xp._algorithm.step import Step
from scalcg_xp._algorithm.thetas import THETAS, shortest
from scalcg_xp._algorithm.vector import Span
from scalcg_xp._vectors import Reading, Table


class Turn(NamedTuple):
    direction: tuple[float, float, float]  # as in a `Move`
    of_pairs: Table
    first_trial: float
    theta: float
    restart: bool
    steepest: bool = False  # and so the pairs are dropped


def step_to(end: Point, trial: Point, line: Line, r: Reading) -> Step:
    """`end` is the `trial`, of which `r` is the reading, or the point that it slid to."""
    alpha, origin = end.step, line.origin
    stretch = alpha / trial.step
    gg, gy, gd, slide = r.gg, r.gy, r.gd, stretch - 1
    if slide:
        gy += slide * r.yy
        gg, gd = gg + slide * (r.gy + gy), gd + slide * r.yd
    products = gg, stretch * gy, alpha * gd, stretch * stretch * r.yy, stretch * alpha * r.yd
    rest = alpha * alpha * r.dd, alpha, slide, r.chord_slope, end.f, end.f - origin.f, line.noise
    return Step._make(products + rest)


def next_turn(method: Method, it: Iterate, k: Step, reading: Reading) -> Turn:
    """Along minus the gradient where y.s <= 0, or the method's direction is not downhill."""
    turn = None
    if k.ys > 0:
        try:
            theta = shortest(k) if method.preconditioned else THETAS[method.theta](k)
            if method.has_memory:
                turn = _turn_with_memory(method, it, k, reading, theta)
            else:
                turn = _conjugate_turn(method, it, k, reading, theta)
        except (ArithmeticError, ValueError):  # the inner products left the range of floats
            pass
    if turn and 0 < turn.first_trial < math.inf and turn.theta > 0:
        return turn
    return steepest_turn(method, reading, k.slide, k.alpha * math.sqrt(reading.dd))


def _turn_with_memory(
    method: Method, it: Iterate, k: Step, reading: Reading, theta: float
) -> Turn | None:
    direction, of_pairs, slope = it.memory.direction(k, theta, reading.pairs)
    restart = RESTARTS[method.restart](k, None)
    if it.memory.order and method.restart == "eager-powell":
        restart = powell(k, None, ONCE_LOST)
    return Turn(direction, of_pairs, 1.0, theta, restart) if -math.inf < slope < 0 else None


def _conjugate_turn(
    method: Method, it: Iterate, k: Step, reading: Reading, theta: float
) -> Turn | None:
    span = Span.of(k, reading, it.pair, it.theta)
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
    return Turn((of_g, of_y, of_d), of_pairs, first_trial, theta, restart)


def remembered_turn(it: Iterate, reading: Reading) -> Turn | None:
    """Along -Hg, from the kept pairs alone."""
    if not it.memory.order:
        return None
    of_pairs = it.memory.coefficients(it.theta, reading.pairs[0::2])
    if not -math.inf < float(np.vdot(of_pairs, reading.pairs[0::2])) - it.theta * reading.gg < 0:
        return None
    return Turn((-it.theta, 0.0, 0.0), of_pairs, 1.0, it.theta, restart=False)


def steepest_turn(method: Method, reading: Reading, slide: float, length: float | None) -> Turn:
    """Along -Mg, with the first trial at a distance of `length` if it is known.

    The direction's largest element is about 1, so slopes stay in range even where g.g does not.
    A preconditioner knows the scale better than that.
    """
    theta = first_trial = 1.0
    if reading.scaled_gmax and not method.preconditioned:
        theta = 1 / max(reading.scaled_gmax, 1e-300)
        norm = theta * math.sqrt(reading.gg)
        if length and norm and 0 < length / norm < math.inf:
            first_trial = length / norm
    direction = (-theta, -theta * slide, 0.0)
    return Turn(direction, np.zeros((2, 0)), first_trial, theta, restart=True, steepest=True)
