"""When to give up the normal direction for the restart direction."""

import math
from collections.abc import Callable
from functools import partial
from typing import TypeAlias

from scalcg_xp._algorithm.span import Vector
from scalcg_xp._algorithm.step import Step

Restart: TypeAlias = Callable[[Step, Vector], bool]
"""From the last step and the normal direction that would follow it."""


def powell(k: Step, normal: Vector, threshold: float = 0.2) -> bool:
    """(14): successive gradients are far from orthogonal."""
    return abs(k.g @ k.g_old) >= threshold * (k.g @ k.g)


def angle(k: Step, normal: Vector) -> bool:
    """(15), on the new direction: a good search leaves the old one orthogonal to g."""
    return normal @ k.g > -1e-3 * math.sqrt(normal @ normal) * math.sqrt(k.g @ k.g)


RESTARTS: dict[str, Restart] = {
    "powell": powell,
    "eager-powell": partial(powell, threshold=0.1),
    "angle": angle,
    "never": lambda k, normal: False,
}
