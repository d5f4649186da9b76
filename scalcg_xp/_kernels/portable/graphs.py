"""Passes over a graph, in Array API calls. They are the reference for the Numba and CUDA ones.

Each sum gathers its terms and adds them in a fixed order, so none needs a scatter or an atomic.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from array_api_compat import array_namespace

from scalcg_xp._basics.arrays import Array, Namespace, cast, device_keyword, library_name, to_host
from scalcg_xp._basics.linalg import inverse_of
from scalcg_xp._basics.precision import full_precision_matmul
from scalcg_xp._basics.reductions import sums_along

# Of a Jacobi step. Anything under 1 keeps the cycle positive definite.
DAMPING = 0.7
# How far a fit turns a spring, and the share of its trace that it then has in every direction.
TURN, ISOTROPY = 0.5, 1e-4
FIRST, RESIDUAL, LAST = range(3)


class Segments(NamedTuple):
    """Lists of indices, one after another."""

    starts: Array  # and the end of the last
    index: Array
    ranks: Array | None = None  # each entry's place in its list, where a scan adds them up
    longest: Any = None


class Adjacency(NamedTuple):
    """Distinct edges with i < j, in order. Any that only pad them end beyond the last row."""

    i: Array
    j: Array
    ends: Segments  # each row's edges
    others: Array  # the row at the far end of each of those

    @property
    def size(self) -> int:
        return int(self.ends.starts.shape[0]) - 1


class Level(NamedTuple):
    """The matrix D - N of some springs and masses. Vectors are (rows, block, columns)."""

    graph: Adjacency
    springs: Array  # the blocks of N, in the order of `graph.others`
    relaxation: Array  # the damped inverses of those of D
    group: Array  # each row's coarse row, or the number of those if it has none
    members: Segments


class GraphKernels:
    def __init__(self, xp: Namespace) -> None:
        self.xp, self.is_jax = xp, library_name(xp) == "jax"
        self._scans = xp is not np  # to add up a list, for want of a quicker way

    def counted(self, count: int, like: Array) -> Array:
        where = {} if self.is_jax else device_keyword(like)
        return self.xp.arange(count, dtype=self.xp.int32, **where)

    def rows(self, a: Array, index: Array) -> Array:
        return a[index] if self.is_jax else self.xp.take(a, index, axis=0)

    def padded(self, a: Array) -> Array:
        """With a last row of zeros."""
        where = {} if self.is_jax else device_keyword(a)
        return self.xp.concat([a, self.xp.zeros((1, *a.shape[1:]), dtype=a.dtype, **where)])

    def times(self, blocks: Array, a: Array) -> Array:
        """Of two stacks of tiny matrices, which would not repay a library's batched product."""
        if self.xp is np and blocks.shape[-1] > 1:
            return blocks @ a
        first, *others = (blocks[..., k : k + 1] * a[:, k : k + 1, :] for k in range(a.shape[1]))
        return sum(others, first)

    def trace(self, blocks: Array) -> Array:
        first, *others = (blocks[:, k, k] for k in range(blocks.shape[1]))
        return sum(others, first)

    def identity(self, like: Array) -> Array:
        where = {} if self.is_jax else device_keyword(like)
        return self.xp.eye(like.shape[1], dtype=like.dtype, **where)

    def segments(self, keys: Array, count: int) -> Segments:
        """For each number below `count`, the places of that key. A key may also be `count`."""
        xp = self.xp
        order = cast(xp, array_namespace(keys).argsort(keys, stable=True), xp.int32)
        keys = self.rows(keys, order)
        starts = cast(xp, xp.searchsorted(keys, self.counted(count + 1, keys)), xp.int32)
        if not self._scans:
            return Segments(starts, order)
        ranks = self.counted(keys.shape[0], keys) - self.rows(starts, keys)
        longest = xp.max(self.padded(starts[1:] - starts[:-1]))
        return Segments(starts, order, ranks, longest if self.is_jax else int(to_host(longest)))

    def sums(self, segments: Segments, values: Array, largest: bool = False) -> Array:
        """Of the rows that each list names; or the `largest` of them, if none is negative."""
        return self._reduced(segments, self.rows(values, segments.index), largest)

    def _reduced(self, segments: Segments, terms: Array, largest: bool = False) -> Array:
        xp, starts, terms = self.xp, segments.starts, self.padded(terms)
        operation, along = xp.maximum if largest else xp.add, (-1, *[1] * (terms.ndim - 1))
        if not self._scans:
            found = operation.reduceat(terms, starts)[:-1]
        else:
            ranks, places = self.padded(segments.ranks), self.counted(terms.shape[0], terms)

            def doubled(state: tuple[Any, Array]) -> tuple[Any, Array]:
                shift, a = state
                has_more = ranks >= shift
                earlier = self.rows(a, xp.where(has_more, places - shift, places))
                return 2 * shift, xp.where(xp.reshape(has_more, along), operation(a, earlier), a)

            state = 1, terms
            if self.is_jax:
                from jax import lax

                state = lax.while_loop(lambda state: state[0] < segments.longest, doubled, state)
            while not self.is_jax and state[0] < segments.longest:
                state = doubled(state)
            found = self.rows(state[1], xp.where(starts[1:] > 0, starts[1:] - 1, 0))
        return xp.where(xp.reshape(starts[1:] > starts[:-1], along), found, 0)

    def strongest(self, graph: Adjacency, weights: Array, allowed: Array) -> tuple[Array, Array]:
        """Each row's last allowed neighbour with the largest positive weight, or -1; and that."""
        xp, (starts, index, *_) = self.xp, graph.ends
        offers = xp.where(self.rows(allowed, graph.others), self.rows(weights, index), 0.0)
        best = self._reduced(graph.ends, offers, largest=True)
        owners = self.rows(graph.i + graph.j, index) - graph.others
        is_best = (offers > 0) & (offers == self.rows(best, owners))
        ones = xp.ones_like(starts[1:])
        return self._reduced(graph.ends, xp.where(is_best, graph.others + 1, 0), True) - ones, best

    def moments(self, graph: Adjacency, a: Array) -> Array:
        """For each edge, the outer products of the differences across it, summed over columns."""
        gaps = self.rows(a, graph.i) - self.rows(a, graph.j)
        if a.shape[1] == 1:
            return gaps * gaps if a.shape[2] == 1 else sums_along(self.xp, gaps * gaps, (2,))
        return gaps * self.xp.permute_dims(gaps, (0, 2, 1))

    def inner(self, a: Array, b: Array) -> Array:
        """For each matrix of two stacks."""
        if a.shape[1:] == (1, 1):
            return a[:, 0, 0] * b[:, 0, 0]
        if self.xp is np:
            return np.einsum("kab,kab->k", a, b)
        return sums_along(self.xp, a * b, (1, 2))[:, 0, 0]

    def turned(
        self, springs: Array, s: Array, z: Array, of_s: Array, of_z: Array, ratios: Array
    ) -> Array:
        """Each W times its ratio, and stiffer where the moments `z` exceed the moments `s`.

        Those count against their energies. It is G'WG, with G near the exponential of a matrix
        without a trace, and so stays definite.
        """
        xp, eye = self.xp, self.identity(springs)
        a = TURN * self.times(z / of_z[:, None, None] - s / of_s[:, None, None], springs)
        a = a - self.trace(a)[:, None, None] / eye.shape[0] * eye
        g = eye + a + self.times(a, a) / 2
        w = self.times(xp.permute_dims(g, (0, 2, 1)), self.times(springs, g))
        w = (w + xp.permute_dims(w, (0, 2, 1))) / 2 + ISOTROPY * self.trace(w)[:, None, None] * eye
        return ratios[:, None, None] * w

    def kept(self, graph: Adjacency, springs: Array, free: Array) -> tuple[Array, Array]:
        """The springs between free entries; and for each row, the sum of those that are left."""
        both = self.rows(free, graph.i) * self.rows(free, graph.j)
        kept, cut = (a[:, :, None] * a[:, None, :] * springs for a in (both, 1 - both))
        return kept, self.sums(graph.ends, cut)

    def relaxation(self, diagonal: Array) -> Array:
        if diagonal.shape[1] == 1:
            return DAMPING / diagonal
        return DAMPING * inverse_of(self.xp, diagonal)

    def jacobi(self, stage: int, level: Level, r: Array, z: Array) -> Array:
        """The FIRST step, which starts from zero; the RESIDUAL after it; or the LAST, from z."""
        if stage == FIRST:
            return self.times(level.relaxation, r)
        if stage == RESIDUAL:
            return (1 - DAMPING) * r + self._pull(level, z)
        return (1 - DAMPING) * z + self.times(level.relaxation, r + self._pull(level, z))

    def corrected(self, level: Level, z: Array, coarse: Array) -> Array:
        """It may overwrite z."""
        return z + self.rows(self.padded(coarse), level.group)

    def cycle(self, levels: list[Level], root: Array, r: Array) -> Array:
        """One Jacobi step comes before each coarse correction, and one after.

        With R the `root`, R'R is the inverse of the coarsest matrix.
        """
        if not levels:
            xp, times = self.xp, full_precision_matmul(self.xp, r)
            columns = xp.reshape(r, (root.shape[0], r.shape[2]))
            return xp.reshape(times(root.T, times(root, columns)), r.shape)
        level, *coarser = levels
        z = self.jacobi(FIRST, level, r, r)
        coarse = self.cycle(
            coarser, root, self.sums(level.members, self.jacobi(RESIDUAL, level, r, z))
        )
        return self.jacobi(LAST, level, r, self.corrected(level, z, coarse))

    def _pull(self, level: Level, z: Array) -> Array:
        terms = self.times(level.springs, self.rows(z, level.graph.others))
        return self._reduced(level.graph.ends, terms)


@cache
def portable_graph_kernels(xp: Namespace) -> GraphKernels:
    """One for all runs, so that JAX knows its programs again."""
    return GraphKernels(xp)
