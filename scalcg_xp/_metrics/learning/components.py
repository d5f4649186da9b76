"""Sums over the components of a graph that the gradients keep.

Where f sees only differences along edges, each component's gradient adds up to zero, and steps in
the span of the gradients leave its mean where it was. Some components may be held in place, so
each of them, and each entry of a row, is judged by itself.
"""

import numpy as np

from scalcg_xp._basics.arrays import Array, Namespace, cast, uploaded
from scalcg_xp._basics.jitting import as_one_program
from scalcg_xp._basics.reductions import any_of
from scalcg_xp._kernels import GraphKernels, Segments
from scalcg_xp._metrics.kinds.graph import kernels_for
from scalcg_xp._vectors import Graph, Leaf

# The rows that one thread of a GPU adds up. A component's sum is that of such pieces.
_PIECE = 256


def has_components(graph: Graph) -> bool:
    """Whether several have edges. The sum over a single one is that over its leaf."""
    return bool(np.count_nonzero(np.bincount(graph.components) > 1) > 1)


class ComponentSums:
    # For each component and each entry of a row: g.g where its sum was found, or 0 if it is free.
    first_squares: Array = None

    def __init__(self, xp: Namespace, leaf: Leaf, like: Array) -> None:
        assert leaf.graph
        self._xp, self._kernels = xp, kernels_for(xp, leaf)
        self.leaf = Leaf(leaf.start, (leaf.graph.rows, leaf.size // leaf.graph.rows))
        owners = leaf.graph.components
        sizes = np.bincount(owners)
        pieces = -(-sizes // _PIECE)
        ranks = np.empty_like(owners)
        in_order = np.argsort(owners, stable=True)
        ranks[in_order] = np.arange(len(owners)) - _starts(sizes).repeat(sizes)
        keys = _starts(pieces)[owners] + ranks // _PIECE, np.arange(len(sizes)).repeat(pieces)
        self._stages = [
            self._kernels.segments(uploaded(xp, k.astype(np.int32), like), int(k.max()) + 1)
            for k in keys
        ]
        self._owners = uploaded(xp, owners, like)
        self._sizes = uploaded(xp, sizes[:, None].astype(float), like)

    def check(self, g: Array, rounding: float, most_share: float) -> bool:
        """Let go of the sums that g breaks, as `Invariant` does. Returns whether any is left."""
        rows = self.leaf.of(self._xp, g)
        terms = self._sizes, self.first_squares, rounding, most_share
        self.first_squares = _still_kept(self._xp, self._kernels, self._stages, rows, *terms)
        return bool(any_of(self._xp, self.first_squares > 0))

    def projected(self, d: Array, support: Array | None) -> Array:
        """The nearest flat vector that keeps them, and is zero where `support` is."""
        xp, leaf = self._xp, self.leaf
        own = None if support is None else leaf.of(xp, support)
        terms = self._owners, self._sizes, self.first_squares
        rows = _without_means(xp, self._kernels, self._stages, leaf.of(xp, d), own, *terms)
        return leaf.put(xp, d, rows)


def _starts(counts: Array) -> Array:
    return np.cumsum(counts) - counts


def _sums(k: GraphKernels, stages: list[Segments], rows: Array) -> Array:
    for stage in stages:
        rows = k.sums(stage, rows)
    return rows


@as_one_program
def _still_kept(
    xp: Namespace,
    k: GraphKernels,
    stages: list[Segments],
    g: Array,
    sizes: Array,
    first_squares: Array | None,
    rounding: float,
    most_share: float,
) -> Array:
    broken, squares = _sums(k, stages, g) ** 2, _sums(k, stages, g * g)
    first = squares if first_squares is None else first_squares
    is_rounding = broken <= rounding**2 * first
    # A component that is solved early has only noise in its gradient, and so in its sum. It is let
    # go only once such sums are a real share of the whole gradient, which the run must then lower.
    of_sums = xp.where(is_rounding, broken / sizes, 0.0)
    are_minor = xp.sum(of_sums) <= most_share**2 * xp.sum(squares)
    holds = is_rounding & (are_minor | (of_sums <= most_share**2 * squares))
    return xp.where(holds, first, 0.0)


@as_one_program
def _without_means(
    xp: Namespace,
    k: GraphKernels,
    stages: list[Segments],
    d: Array,
    support: Array | None,
    owners: Array,
    sizes: Array,
    first_squares: Array,
) -> Array:
    counts = sizes if support is None else _sums(k, stages, support) + 1e-30
    means = cast(xp, first_squares > 0, d.dtype) * _sums(k, stages, d) / counts
    shifts = k.rows(means, owners)
    return d - (shifts if support is None else support * shifts)
