"""From a finished step to the next direction: the paper's steps 4-7 and 9-11."""

import math
from functools import partial
from typing import NamedTuple

from scalcg_xp._algorithm.first_steps import FIRST_STEPS
from scalcg_xp._algorithm.line import Line, Point
from scalcg_xp._algorithm.methods import Method
from scalcg_xp._algorithm.restarts import RESTARTS
from scalcg_xp._algorithm.state import Iterate, Pair
from scalcg_xp._algorithm.step import Kept, Step
from scalcg_xp._algorithm.thetas import THETAS
from scalcg_xp._algorithm.vector import basis
from scalcg_xp._vectors import Coefficients, Reading


class Turn(NamedTuple):
    direction: Coefficients
    first_trial: float
    theta: float
    pair: Pair | None
    restart: bool
    steepest: bool = False


def next_turn(
    method: Method, it: Iterate, line: Line, reading: Reading, trial: Point, end: Point
) -> Turn:
    """The turn at `end`, which is the `trial` or the point that it slid to."""
    ratio = end.step / trial.step
    g, y, d, p, q = basis(reading, it.pair)
    if ratio != 1:
        g, y = g + (ratio - 1) * y, ratio * y
    k = Step(
        g=g,
        y=y,
        d=d,
        s=end.step * d,
        kept=Kept(it.pair.theta, it.pair.step * p, q) if it.pair else None,
        alpha=end.step,
        old_slope=line.origin.slope,
        old_theta=it.theta,
        f=end.f,
        f_change=end.f - line.origin.f,
        noise=line.noise,
    )
    try:
        turn = _conjugate_turn(method, k, it.pair)
    except (ArithmeticError, ValueError):  # the inner products left the range of floats
        turn = None
    if turn is None:
        return steepest_turn(reading, ratio - 1, end.step * math.sqrt(reading.dd))
    if turn.restart and method.keeps_pair:
        # The pair of (16)-(17). A slide stretches s and y alike, which BFGS does not notice.
        return turn._replace(pair=Pair(trial.step, turn.theta, reading.dd, reading.yd, reading.yy))
    return turn


def _conjugate_turn(method: Method, k: Step, pair: Pair | None) -> Turn | None:
    """None where y.s <= 0, or the direction is not downhill."""
    if not k.y @ k.s > 0:
        return None
    theta = THETAS[method.theta](k)
    normal = partial(method.normal_direction, k, theta)
    restart = (method.keeps_pair and k.kept is None) or RESTARTS[method.restart](k, normal)
    direction = method.restart_direction(k, theta) if restart else normal()
    rules = FIRST_STEPS[method.first_step]
    first_trial = (rules.at_restart if restart else rules.otherwise)(k, direction)
    if not (-math.inf < direction @ k.g < 0 and 0 < first_trial < math.inf and theta > 0):
        return None
    return Turn(direction.coefficients, first_trial, theta, pair, restart)


def steepest_turn(reading: Reading, slide: float, length: float | None) -> Turn:
    """Along minus the gradient, with the first trial at a distance of `length` if it is known.

    The direction's largest element is 1, so slopes stay in range even where g.g does not.
    """
    theta = 1 / max(reading.scaled_gmax, 1e-300) if reading.scaled_gmax else 1.0
    norm = theta * math.sqrt(reading.gg)
    first_trial = length / norm if length and norm else 1.0
    if not 0 < first_trial < math.inf:
        first_trial = 1.0
    direction = (-theta, -theta * slide, 0.0, 0.0, 0.0)
    return Turn(direction, first_trial, theta, pair=None, restart=True, steepest=True)
