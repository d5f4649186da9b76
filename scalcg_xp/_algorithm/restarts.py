"""When to give up the normal direction for the restart direction."""

import math
from collections.abc import Callable
from functools import partial
from typing import TypeAlias

from scalcg_xp._algorithm.step import Step
from scalcg_xp._algorithm.vector import Vector

Restart: TypeAlias = Callable[[Step, Callable[[], Vector]], bool]
"""From the last step and, on demand, the normal direction that would follow it."""


def powell(k: Step, normal: Callable[[], Vector], threshold: float = 0.2) -> bool:
    """(14): successive gradients are far from orthogonal."""
    gg = k.g @ k.g
    return abs(gg - k.g @ k.y) >= threshold * gg


def angle(k: Step, normal: Callable[[], Vector]) -> bool:
    """(15), on the new direction: a good search leaves the old one orthogonal to g."""
    d = normal()
    return d @ k.g > -1e-3 * math.sqrt(d @ d) * math.sqrt(k.g @ k.g)


RESTARTS: dict[str, Restart] = {
    "powell": powell,
    "eager-powell": partial(powell, threshold=0.05),
    "angle": angle,
    "never": lambda k, normal: False,
}
