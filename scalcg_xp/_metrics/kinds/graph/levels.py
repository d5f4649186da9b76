"""The levels of a V-cycle, whose result is a positive definite map near the inverse of B."""

from typing import NamedTuple

from scalcg_xp._basics.arrays import Array, Namespace, cast, dtype_name
from scalcg_xp._basics.jitting import as_one_program
from scalcg_xp._basics.linalg import cholesky_of, inverse_of
from scalcg_xp._kernels import Adjacency, GraphKernels, Level
from scalcg_xp._metrics.kinds.graph.pairing import Coarsening

# A coarse row moves its members as one, which overstates the springs between groups by about this.
_SOFTER = 1.8
# The share of each diagonal block that is added to it, so that rounding leaves it definite.
_MARGIN = {"float64": 1e-11, "float32": 1e-5}


class Hierarchy(NamedTuple):
    levels: list[Level]
    root: Array  # R, with R'R the inverse of the coarsest matrix


@as_one_program
def hierarchy(
    xp: Namespace,
    k: GraphKernels,
    graph: Adjacency,
    steps: list[Coarsening],
    springs: Array,
    masses: Array,
) -> Hierarchy:
    """The masses are blocks too."""
    levels = []
    for step in steps:
        relaxation = k.relaxation(_diagonal(k, graph, springs, masses))
        own = k.rows(springs, graph.ends.index)
        levels.append(Level(graph, own, relaxation, step.group, step.members))
        springs, masses = step.merged(k, graph, springs, masses)
        graph, springs = step.graph, springs / _SOFTER
    if not graph.size:
        return Hierarchy(levels, xp.reshape(masses, (0, 0)))
    return Hierarchy(levels, inverse_of(xp, cholesky_of(xp, dense(k, graph, springs, masses))))


def _diagonal(k: GraphKernels, graph: Adjacency, springs: Array, masses: Array) -> Array:
    blocks = masses + k.sums(graph.ends, springs)
    if not k.is_jax:
        return blocks
    return blocks + cast(k.xp, blocks == 0, blocks.dtype) * k.identity(blocks)  # padding


def dense(k: GraphKernels, graph: Adjacency, springs: Array, masses: Array) -> Array:
    xp, rows, side = k.xp, graph.size, graph.size * masses.shape[1]
    diagonal = (1 + _MARGIN[dtype_name(masses.dtype)]) / 2 * _diagonal(k, graph, springs, masses)
    places = xp.where(graph.i < rows, graph.i * rows + graph.j, rows * rows)
    places = xp.concat([places, k.counted(rows, masses) * (rows + 1)])
    blocks = k.sums(k.segments(places, rows * rows), xp.concat([-springs, diagonal]))
    half = xp.permute_dims(xp.reshape(blocks, (rows, rows, *masses.shape[1:])), (0, 2, 1, 3))
    half = xp.reshape(half, (side, side))
    return half + half.T
