"""Storing the last step as a pair (s, y), at a restart."""

import math

from scalcg_xp._algorithm.methods import Method
from scalcg_xp._algorithm.state import Iterate, Pair
from scalcg_xp._vectors import InnerProducts, NewPair


def pair_to_keep(method: Method, it: Iterate, p: InnerProducts) -> NewPair | None:
    """How the vector layer is to store the step; None if it cannot be stored."""
    yy, dd = (p.shadow_yy, p.shadow_dd) if p.shadow_dd else (p.yy, p.dd)
    if not (method.pairs and 0 < dd < math.inf and 0 < yy < math.inf):
        return None
    oldest = it.memory.order[0] if it.memory.order else 0
    return NewPair(dd**-0.5, yy**-0.5, oldest)


def record_pair(
    method: Method, it: Iterate, p: InnerProducts, step: float, keep: NewPair, slot: int
) -> None:
    """Enter the stored pair in `it`.

    `step` is that of the trial. A slide stretches s and y alike, which leaves BFGS unchanged.
    """
    d_factor, y_factor = keep.d_factor, keep.y_factor
    if slot >= it.most_pairs:
        it.most_pairs = slot + 1
    step *= y_factor / d_factor
    sy, yy = p.yd * d_factor * y_factor, p.yy * y_factor * y_factor
    if not method.has_memory:
        it.pair = Pair(step, it.theta, p.dd * d_factor * d_factor, sy, yy)
        return
    it.memory.add(slot, p.pairs[1::2], y_factor, sy, yy, step * sy)
