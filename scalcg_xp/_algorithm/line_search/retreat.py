"""Checking the first trial of a run, before anything is concluded from it."""

import math
from collections.abc import Callable

from scalcg_xp._algorithm.line_search.conditions import Line, Point
from scalcg_xp._algorithm.line_search.first_step import FIRST_SHARE

# The factors by which a first trial is shortened in turn. It can be too long by many orders.
_RETREATS = 1e-1, 1e-2, 1e-4, 1e-8, 1e-16


def shortened_until_trusted(evaluate: Callable[[float], Point], line: Line, trial: Point) -> Point:
    """The first trial of a run, or a shorter one if that may have passed over a valley.

    Its length was a guess from the sizes of f and x, which a constant in f or a flat start spoils.
    """
    origin, eps = line.origin, line.precision.eps
    for factor in _RETREATS:
        at_origin, at_trial = trial.chord or (origin.slope, trial.slope)
        misfit = abs(trial.f - origin.f - trial.step * (at_origin + at_trial) / 2)
        explained = trial.step * max(-at_origin, abs(at_trial))
        is_confirmed = misfit + eps * abs(origin.f) <= explained / 4
        if trial.finite and (is_confirmed or abs(at_trial - at_origin) <= -at_origin / 2):
            break
        # A step that changes x by a few hundred roundings shows nothing any more.
        shortest, usual = (k * trial.x_rounding / -origin.slope for k in (300, FIRST_SHARE / eps))
        if not trial.step > 2 * shortest:
            break
        trial = evaluate(max(shortest, min(factor * trial.step, usual or math.inf)))
    return trial
