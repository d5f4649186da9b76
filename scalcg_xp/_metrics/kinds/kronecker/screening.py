"""A test for coupled rows or columns, on a corner of a few pairs."""

import math

from scalcg_xp._basics.arrays import Namespace, fetched
from scalcg_xp._basics.linalg import transposed
from scalcg_xp._basics.precision import full_precision_matmul
from scalcg_xp._metrics.kinds.evidence import Sample
from scalcg_xp._metrics.kinds.factor import WINDOW
from scalcg_xp._metrics.kinds.kronecker.factor import is_dense, lengths_of
from scalcg_xp._vectors import SHORT, Leaf

# The rows that are compared. The corner has that many a side or, up to four times as many, an
# eighth of the leaf: a false alarm costs more on a larger leaf, and longer rows make it rarer.
_SIDE = 24
# The least mean square by which the correlations of y must differ from those of s, for each row.
_CLEAR = 0.1


def screen(xp: Namespace, leaf: Leaf, sample: Sample) -> bool:
    """Whether the correlations of y differ from those of s alike in both halves of the pairs.

    Only signs count. So a few large entries prove nothing, and a diagonal shows no difference.
    """
    count, slots = sample.steps, sample.slots
    pairs = map(sample.pairs.pair, slots[-min(2 * WINDOW, len(slots) // 2 * 2) :])
    first, rest = lengths_of(leaf)[0], math.prod(lengths_of(leaf)[1:])
    side = min(max(_SIDE, math.isqrt(leaf.size // 8)), 4 * _SIDE)
    rows, columns = min(first, side**2 // min(rest, side)), min(rest, side**2 // min(first, side))
    stop = leaf.start + rows * rest
    corners = [
        xp.reshape(a[leaf.start : stop], (rows, rest))[:, :columns] for pair in pairs for a in pair
    ]
    both, agreements = xp.reshape(xp.sign(xp.stack(corners)), (2, -1, 2, rows, columns)), []
    # Coupled coordinates alone are no reason: the diagonal along the points would chase the steps.
    dense = [is_dense(leaf, m, count) and m > SHORT for m in lengths_of(leaf)]
    views = [both] * dense[0] + [transposed(xp, both)] * any(dense[1:])
    for a in (view[..., : min(view.shape[-2], _SIDE), :] for view in views):
        products = full_precision_matmul(xp, a)(a, transposed(xp, a))
        correlations = xp.sum(products, axis=1) / (a.shape[1] * a.shape[-1])
        differences = correlations[:, 1, ...] - correlations[:, 0, ...]
        agreements.append(xp.sum(differences[0, ...] * differences[1, ...]) / a.shape[-2])
    return bool((fetched(xp, agreements) > _CLEAR).any())
