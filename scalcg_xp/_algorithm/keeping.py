"""Keeping the last step as a pair, at a restart."""

import math

from scalcg_xp._algorithm.methods import Method
from scalcg_xp._algorithm.state import Iterate, Pair
from scalcg_xp._vectors import Keep, Reading

UPDATES_PER_RENEWAL = 10
"""Renewing the diagonal takes a pass over the pairs, and doing it more often gains nothing."""


def order_to_keep(method: Method, it: Iterate, r: Reading) -> Keep | None:
    # The shadow starts as the identity.
    yy, dd = (r.yy, r.dd) if it.diagonal_age is None else (r.shadow_yy, r.shadow_dd)
    if not (method.pairs and 0 < dd < math.inf and 0 < yy < math.inf):
        return None
    oldest = it.memory.order[0] if it.memory.order else 0
    return Keep(dd**-0.5, yy**-0.5, oldest, method.learns_diagonal)


def note_kept(method: Method, it: Iterate, r: Reading, step: float, keep: Keep, slot: int) -> None:
    """`step` is the trial's. A slide stretches s and y alike, which BFGS does not notice."""
    d_factor, y_factor = keep.d_factor, keep.y_factor
    step *= y_factor / d_factor
    sy, yy = r.yd * d_factor * y_factor, r.yy * y_factor * y_factor
    if not method.has_memory:
        it.pair = Pair(step, it.theta, r.dd * d_factor * d_factor, sy, yy)
        return
    it.memory.add(slot, y_factor * r.pairs[1::2], sy, yy, step * sy)
    if keep.updates_shadow:
        it.diagonal_age = (it.diagonal_age or 0) + 1
