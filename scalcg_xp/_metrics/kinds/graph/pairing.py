"""Coarser and coarser graphs, in which rows have paired off along strong springs."""

from typing import NamedTuple

from array_api_compat import array_namespace

from scalcg_xp._basics.arrays import Array, Namespace, cast, fetched
from scalcg_xp._basics.jitting import as_one_program
from scalcg_xp._kernels import Adjacency, GraphKernels, Segments

# A spring is strong from this share of the strongest at either end.
_STRONG = 0.25
_ROUNDS = 3
# The shares of a row's springs for which it joins a pair, and of its stiffness for which it needs
# a coarse row at all.
_JOINING, _COUPLED = 0.1, 0.2
# Levels that shrink less than this would cost more than they gain.
_LEAST_SHRINKING = 0.8


class Coarsening(NamedTuple):
    graph: Adjacency  # the coarse one
    group: Array  # each fine row's coarse row, or the number of those if it has none
    members: Segments
    merges: Segments  # the fine edges of each coarse one
    is_cut: Array  # whether a fine edge leads to a row without a group

    def merged(
        self, k: GraphKernels, fine: Adjacency, springs: Array, masses: Array
    ) -> tuple[Array, Array]:
        """A row without a group stays still, so the springs to it become masses."""
        is_cut = k.xp.reshape(self.is_cut, (-1, *[1] * (springs.ndim - 1)))
        masses = masses + k.sums(fine.ends, k.xp.where(is_cut, springs, 0.0))
        return k.sums(self.merges, springs), k.sums(self.members, masses)


def coarsenings(
    k: GraphKernels, graph: Adjacency, springs: Array, masses: Array, coarsest: int
) -> list[Coarsening]:
    """From one number for each spring and mass, until at most so many rows are left, or none."""
    found: list[Coarsening] = []
    while graph.size > coarsest:
        group = _groups(k.xp, k, graph, springs, masses, None)
        halfway, *weights = _coarsened(k, graph, group, springs, masses)
        if halfway.graph.size:
            fours = _groups(k.xp, k, halfway.graph, weights[0], weights[1], halfway.members)
            group = _composed(k.xp, k, halfway.group, fours)
        del halfway, weights
        step, *weights = _coarsened(k, graph, group, springs, masses)
        if step.graph.size > _LEAST_SHRINKING * graph.size:
            step, *weights = _coarsened(k, graph, 0 * group - 1, springs, masses)
        found.append(step)
        graph, (springs, masses) = step.graph, weights
    return found


@as_one_program
def adjacency(xp: Namespace, k: GraphKernels, i: Array, j: Array, rows: int) -> Adjacency:
    ends = k.segments(xp.concat([j, i]), rows)  # so each row's neighbours come in order
    others, count = k.rows(xp.concat([i, j]), ends.index), i.shape[0]
    index = xp.where(ends.index < count, ends.index, ends.index - count)
    return Adjacency(i, j, ends._replace(index=index), others)


@as_one_program
def _groups(
    xp: Namespace,
    k: GraphKernels,
    graph: Adjacency,
    w: Array,
    masses: Array,
    pairs: Segments | None,
) -> Array:
    """Each row's number of a group, or -1. A row that is left over joins a neighbour's pair.

    Rows that are `pairs` themselves get no Jacobi step, and so always need a group.
    """
    i, j, own = graph.i, graph.j, k.counted(graph.size, w)
    coupled = k.sums(graph.ends, w)
    stiffness = coupled + masses
    # Equal springs would all wait for the same neighbour, so a hash sets them apart.
    noise = (i % 1021 * 617 + j % 1031 * 389) % 1009
    w = w * (1 + 1e-4 * cast(xp, noise * noise % 1013, w.dtype))
    strength = w / k.rows(stiffness, i) + w / k.rows(stiffness, j)
    top = _STRONG * k.sums(graph.ends, strength, largest=True)
    strength = xp.where(strength >= xp.maximum(k.rows(top, i), k.rows(top, j)), strength, 0.0)
    leader = own * 0 - 1
    for _ in range(_ROUNDS):
        choice = xp.where(leader < 0, k.strongest(graph, strength, leader < 0)[0], -1)
        is_mutual = (choice >= 0) & (k.rows(choice, xp.where(choice < 0, own, choice)) == own)
        leader = xp.where(is_mutual, xp.minimum(own, choice), leader)
    choice, offer = k.strongest(graph, w, leader >= 0)
    joins = (leader < 0) & (offer > _JOINING * coupled)
    leader = xp.where(joins, k.rows(leader, xp.where(joins, choice, own)), leader)
    is_needed = pairs.starts[1:] > pairs.starts[:-1] if pairs else coupled > _COUPLED * stiffness
    leader = xp.where((leader < 0) & is_needed, own, leader)
    numbers = k.rows(_numbers(leader == own), xp.where(leader < 0, own, leader))
    return xp.where(leader < 0, -1, numbers)


def _numbers(is_first: Array) -> Array:
    xp = array_namespace(is_first)  # CuPy's own gained this function late
    return xp.cumulative_sum(cast(xp, is_first, xp.int32), dtype=xp.int32) - 1


@as_one_program
def _composed(xp: Namespace, k: GraphKernels, first: Array, second: Array) -> Array:
    return k.rows(k.padded(second + 1), first) - 1


def _coarsened(
    k: GraphKernels, graph: Adjacency, group: Array, springs: Array, masses: Array
) -> tuple[Coarsening, Array, Array]:
    keys, sizes = _coarse_edges(k.xp, k, graph, group)
    rows, edges = (int(size) for size in fetched(k.xp, [sizes]))
    if k.is_jax:  # few sizes need few programs
        rows, edges = (size and 1 << (size - 1).bit_length() for size in (rows, edges))
    return _coarsening(k.xp, k, graph, group, keys, rows, edges, springs, masses)


@as_one_program
def _coarse_edges(
    xp: Namespace, k: GraphKernels, graph: Adjacency, group: Array
) -> tuple[list[Array], Array]:
    """Each fine edge's coarse ends and number, in the order of those; and the two counts."""
    a, b, rows = k.rows(group, graph.i), k.rows(group, graph.j), graph.size
    low, high = xp.minimum(a, b), xp.maximum(a, b)
    is_cut, is_across = (low < 0) & (high >= 0), (low >= 0) & (low < high)
    low, high = xp.where(is_across, low, rows), xp.where(is_across, high, rows)
    order = k.segments(high, rows).index
    order = k.rows(order, k.segments(k.rows(low, order), rows).index)
    low, high = k.rows(low, order), k.rows(high, order)
    is_new = (low != xp.roll(low, 1)) | (high != xp.roll(high, 1))
    is_new = (low < rows) & (is_new | (k.counted(low.shape[0], low) == 0))
    numbers = _numbers(is_new)
    sizes = xp.stack([xp.max(group) + 1, xp.max(k.padded(numbers + 1))])
    return [low, high, order, numbers, is_cut], sizes


@as_one_program
def _coarsening(
    xp: Namespace,
    k: GraphKernels,
    graph: Adjacency,
    group: Array,
    keys: list[Array],
    rows: int,
    edges: int,
    *weights: Array,
) -> tuple[Coarsening, Array, Array]:
    low, high, order, numbers, is_cut = keys
    merges = k.segments(xp.where(low < graph.size, numbers, edges), edges)
    first, is_real = merges.starts[:-1], merges.starts[1:] > merges.starts[:-1]
    i, j = (xp.where(is_real, k.rows(a, first), rows) for a in (low, high))
    group = xp.where(group < 0, rows, group)
    coarse, members = adjacency(xp, k, i, j, rows), k.segments(group, rows)
    step = Coarsening(coarse, group, members, merges._replace(index=order), is_cut)
    return step, *step.merged(k, graph, *weights)
