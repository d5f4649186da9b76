"""The step that a line search tries first."""

import math
from collections.abc import Callable
from typing import NamedTuple

from scalcg_xp._algorithm.step import Step
from scalcg_xp._algorithm.vector import Vector

_Rule = Callable[[Step, Vector], float]
"""From the last step and the new direction."""


class FirstStep(NamedTuple):
    length_at_x0: float | None  # None: the variable with the steepest slope moves by 1
    at_restart: _Rule
    otherwise: _Rule


def _same_length(k: Step, direction: Vector) -> float:
    """The paper's steps 6 and 11: go as far as last time."""
    return k.alpha * math.sqrt((k.d @ k.d) / (direction @ direction))


FIRST_STEPS = {
    "same-length": FirstStep(1.0, _same_length, _same_length),
    # A restart direction has a fresh theta, so its own length is the best guess.
    "unit-at-restart": FirstStep(None, lambda k, direction: 1.0, _same_length),
}
