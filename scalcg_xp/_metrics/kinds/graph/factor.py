"""M is one multigrid cycle for a matrix B of springs W and masses c:

x.Bx = the sum over edges of (x_i - x_j)' W (x_i - x_j)  +  the sum over rows of c |x_i|^2
"""

import math
from typing import Any, NamedTuple

from scalcg_xp._basics.arrays import Array, Namespace, uploaded
from scalcg_xp._basics.jitting import as_one_program
from scalcg_xp._basics.precision import full_precision_matmul
from scalcg_xp._kernels import Adjacency, GraphKernels, graph_kernels
from scalcg_xp._metrics.kinds.evidence import Sample
from scalcg_xp._metrics.kinds.factor import Factor
from scalcg_xp._metrics.kinds.graph.levels import dense, hierarchy
from scalcg_xp._metrics.kinds.graph.pairing import Coarsening, adjacency, coarsenings
from scalcg_xp._vectors import Leaf

# The widest row whose springs are matrices. The entries of a wider one share a number.
_WIDEST_BLOCK = 3
# The most variables that get a dense inverse: of a whole leaf, and of the coarsest level.
_DENSE, _COARSEST = 600, 200


def applies(leaf: Leaf, steps: int) -> bool:
    return leaf.graph is not None


def screen(xp: Namespace, leaf: Leaf, sample: Sample) -> bool:
    """That the caller gives a graph is sign enough."""
    return True


def form_of(leaf: Leaf) -> tuple[int, int, int]:
    """Its rows, the side of a spring's matrix, and the columns that share that."""
    assert leaf.graph
    rows, width = leaf.graph.rows, leaf.size // leaf.graph.rows
    return (rows, width, 1) if width <= _WIDEST_BLOCK else (rows, 1, width)


def entries(leaf: Leaf) -> int:
    """The numbers that the springs and their levels take at the peak of a fit."""
    assert leaf.graph
    return (16 + 10 * form_of(leaf)[1] ** 2) * len(leaf.graph.i)


def kernels_for(xp: Namespace, leaf: Leaf) -> GraphKernels:
    assert leaf.graph
    return graph_kernels(leaf.graph.kernels, xp, leaf.graph.precision, len(leaf.graph.i))


def on_device(xp: Namespace, leaf: Leaf, like: Array) -> tuple[GraphKernels, Adjacency]:
    """The edges go there once."""
    graph = leaf.graph
    assert graph
    if graph.on_device is None:
        k = kernels_for(xp, leaf)
        i, j = (uploaded(xp, a, like) for a in (graph.i, graph.j))
        graph.on_device = k, adjacency(xp, k, i, j, graph.rows)
    found: tuple[GraphKernels, Adjacency] = graph.on_device
    return found


class Weights(NamedTuple):
    """Those of B, without the entries that are held."""

    springs: Array
    masses: Array


@as_one_program
def without_held(
    xp: Namespace, k: GraphKernels, graph: Adjacency, springs: Array, masses: Array, free: Any
) -> Weights:
    """A spring to a held entry becomes a mass at each end."""
    masses = masses[:, None, None] * k.identity(springs)
    if free is None:
        return Weights(springs, masses)
    kept, cut = k.kept(graph, springs, free)
    return Weights(kept, masses + cut)


class GraphFactor(Factor):
    """Its arrays are the springs and the masses; which entries are free, unless all are; and the
    strengths by which the rows were paired, from which a resumed run pairs them alike.
    """

    batches = False
    span = math.inf

    def __init__(
        self,
        xp: Namespace,
        leaf: Leaf,
        arrays: dict[str, Array],
        scalars: Any = (),
        steps: list[Coarsening] | None = None,
        weights: Weights | None = None,
    ) -> None:
        super().__init__(xp, leaf.without_graph(), arrays)
        (k, graph), form = on_device(xp, leaf, arrays["masses"]), form_of(leaf)
        self._weights = weights or without_held(
            xp, k, graph, arrays["springs"], arrays["masses"], arrays.get("free")
        )
        if steps is None:
            most = (_DENSE if form[0] * form[1] <= _DENSE else _COARSEST) // form[1]
            steps = coarsenings(k, graph, arrays["paired_springs"], arrays["paired_masses"], most)
        self.steps, self.layout, self._graph = steps, (k, form, len(leaf.shape)), (k, graph)
        self._hierarchy = hierarchy(xp, k, graph, steps, *self._weights)
        self.has_inverse = not steps
        if steps:
            del self._weights

    def operands(self, inverse: bool) -> list[Any]:
        return [
            1.0,
            dense(*self._graph, *self._weights) if inverse else self._hierarchy,
        ]

    @classmethod
    def product(
        cls, xp: Namespace, layout: Any, operands: list[Any], a: Array, unit: float = 1.0
    ) -> Array:
        (k, (rows, side, columns), axes), (factor, own) = layout, operands
        count = math.prod(a.shape[:-axes])  # a stack goes through as more columns
        r = xp.permute_dims(xp.reshape(a, (count, rows * side, columns)), (1, 0, 2))
        r = xp.reshape(r, (rows, side, count * columns))
        if isinstance(own, tuple):
            z = k.cycle(*own, r)
        else:
            z = full_precision_matmul(xp, r)(own, xp.reshape(r, (rows * side, -1)))
        z = xp.permute_dims(xp.reshape(z, (rows * side, count, columns)), (1, 0, 2))
        return xp.reshape(z if isinstance(factor, float) and factor == 1 else factor * z, a.shape)
