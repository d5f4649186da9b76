"""The step that a line search tries first."""

import math
from collections.abc import Callable
from typing import NamedTuple

from scalcg_xp._algorithm.direction.span import Vector
from scalcg_xp._algorithm.direction.step import Step

_Rule = Callable[[Step, Vector], float]
"""From the last step and the new direction."""


class FirstStep(NamedTuple):
    length_at_x0: float | None  # None: the variable with the steepest slope moves by 1
    at_restart: _Rule
    otherwise: _Rule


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
