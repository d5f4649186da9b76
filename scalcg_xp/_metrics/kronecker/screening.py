"""A test for coupled rows or columns, on a corner of a few pairs."""

import math

from scalcg_xp._basics.arrays import Array, Namespace, fetched
from scalcg_xp._basics.linalg import transposed
from scalcg_xp._metrics.kronecker.factor import is_dense, lengths_of
from scalcg_xp._vectors import Leaf

# The rows that are compared. The corner has that many a side or, up to the second number, an eighth
# of the leaf: a false alarm costs more on a larger leaf, and longer rows make it rarer.
_SIDE, _LONGEST_SIDE = 24, 96
# The least mean square by which the correlations of y must differ from those of s, for each row.
_CLEAR = 0.1


def rows_may_be_coupled(
    xp: Namespace, leaf: Leaf, pairs: list[tuple[Array, Array]], count: int
) -> bool:
    """Whether the correlations of y differ from those of s alike in both halves of the pairs.

    Only signs count. So a few large entries prove nothing, and a diagonal shows no difference.
    """
    first, rest = lengths_of(leaf)[0], math.prod(lengths_of(leaf)[1:])
    side = min(max(_SIDE, math.isqrt(leaf.size // 8)), _LONGEST_SIDE)
    rows, columns = min(first, side**2 // min(rest, side)), min(rest, side**2 // min(first, side))
    stop = leaf.start + rows * rest
    corners = [
        xp.reshape(a[leaf.start : stop], (rows, rest))[:, :columns] for pair in pairs for a in pair
    ]
    both, agreements = xp.reshape(xp.sign(xp.stack(corners)), (2, -1, 2, rows, columns)), []
    views = [both] * is_dense(leaf, first, count)
    if any(is_dense(leaf, m, count) for m in lengths_of(leaf)[1:]):
        views.append(transposed(xp, both))
    for a in (view[..., : min(view.shape[-2], _SIDE), :] for view in views):
        correlations = xp.sum(a @ transposed(xp, a), axis=1) / (a.shape[1] * a.shape[-1])
        differences = correlations[:, 1, ...] - correlations[:, 0, ...]
        agreements.append(xp.sum(differences[0, ...] * differences[1, ...]) / a.shape[-2])
    return bool((fetched(xp, agreements) > _CLEAR).any())
