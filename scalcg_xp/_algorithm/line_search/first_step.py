"""The step that a line search tries first."""

import math
from collections.abc import Callable
from typing import NamedTuple

from scalcg_xp._algorithm.direction.span import Vector
from scalcg_xp._algorithm.direction.step import Step
from scalcg_xp._vectors import InnerProducts

# The share of x, or of f, that the first trial changes. It is Hager and Zhang's value.
FIRST_SHARE = 0.01

_Rule = Callable[[Step, Vector], float]
"""From the last step and the new direction."""


class FirstStep(NamedTuple):
    length_at_x0: float | None  # None: as `first_trial_at_x0` gives it
    at_restart: _Rule
    otherwise: _Rule


def first_trial_at_x0(p: InnerProducts, slope: float, eps: float, preconditioned: bool) -> float:
    """A short step along a direction on which f falls at the rate `slope`.

    The sizes of x and of f each give a scale for the decrease in f, in any units. Either may be
    large only because of an offset, so the smaller one counts: a trial that is too short costs an
    evaluation, but one that is too long can reach another minimum. The trial must still be well
    above the rounding of the larger.
    """
    smaller, larger = sorted((p.sensitivity, abs(p.f)))
    scale = smaller or larger
    # A preconditioner has a scale of its own. Newton's step on a sum of squares has 2 |f| here.
    if preconditioned and not 0 < 2.5 * scale < slope:
        return 1.0
    if not scale:  # x0 and f are both zero
        return math.sqrt(eps)
    return max(FIRST_SHARE * scale, math.cbrt(eps * eps) * larger) / slope


def _same_length(k: Step, direction: Vector) -> float:
    """The paper's steps 6 and 11: go as far as last time."""
    return math.sqrt(k.ss / (direction @ direction))


def _unit(k: Step, direction: Vector) -> float:
    """Where theta is fresh, the direction's own length is the best guess."""
    return 1.0


FIRST_STEPS = {
    "same-length": FirstStep(1.0, _same_length, _same_length),
    "unit-at-restart": FirstStep(None, _unit, _same_length),
    "unit": FirstStep(None, _unit, _unit),
}
