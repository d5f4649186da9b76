"""When to give up the normal direction for the restart direction."""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

from scalcg_xp._algorithm.direction.step import Step

_Cosine: TypeAlias = Callable[[], float] | None
"""On demand, that of the angle between g and the normal direction, if its length is known."""

Restart: TypeAlias = Callable[[Step, _Cosine], bool]

# The threshold of Powell's test for `scalcg+` once it holds a pair. The problem is then known not
# to be quadratic, so nearly every pair is worth storing. This and the 0.05 below were tuned on the
# evaluations benchmark; Powell's own value is 0.2.
THRESHOLD_WITH_PAIRS = 0.002


def powell(k: Step, cosine: _Cosine, threshold: float = 0.2) -> bool:
    """(14): successive gradients are far from orthogonal."""
    return abs(k.gg - k.gy) >= threshold * k.gg


def angle(k: Step, cosine: _Cosine) -> bool:
    """(15). It is applied to the new direction, since a good search leaves the old one orthogonal
    to g.
    """
    assert cosine
    return cosine() > -1e-3


RESTARTS: dict[str, Restart] = {
    "powell": powell,
    "eager-powell": partial(powell, threshold=0.05),
    "angle": angle,
    "never": lambda k, cosine: False,
}
