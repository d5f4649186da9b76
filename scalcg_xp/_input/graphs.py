"""The caller's `graph`, as the distinct edges among the rows of each leaf."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from scalcg_xp._basics.arrays import as_host_array, dtype_name, is_array, to_host
from scalcg_xp._input.settings import Settings
from scalcg_xp._input.trees import flattened
from scalcg_xp._input.variables import Variables
from scalcg_xp._vectors import SHORT, Graph, Leaf

# Of a cell. A cubic hexahedron has as many nodes.
_MOST_CORNERS = 64
_FORMS = "an integer array of edges or cells, or a square sparse matrix"

_Indices = NDArray[np.integer[Any]]


class OnFlatRows(NamedTuple):
    """A graph for an x0 that had to be flattened, and so may hold several entries for each row."""

    graph: Any


class ForEachLeaf(NamedTuple):
    """The names and the graphs of the leaves that a flat x0 was joined from."""

    graphs: Sequence[tuple[str, Any]]


def with_graphs(
    leaves: Sequence[Leaf], settings: Settings, variables: Variables
) -> tuple[Leaf, ...]:
    """The leaves that are not empty. Each has its graph, if the metric may use one."""
    terms = variables.precision, settings.kernels
    if settings.graph is None:
        graphs = [_along_axes(leaf) if settings.precond == "graph" else None for leaf in leaves]
    elif variables.is_sharded:
        raise ValueError("graph needs an x0 on one device. Leave it out, or use comm= instead.")
    else:
        given = zip(_for_each_leaf(settings.graph, variables), leaves, strict=True)
        graphs = [None if own is None else _edges(name, own, leaf) for (name, own), leaf in given]
    is_used = settings.precond in (None, "graph") and not settings.theta
    return tuple(
        leaf._replace(graph=Graph(*edges, *terms) if edges and is_used else None)
        for leaf, edges in zip(leaves, graphs, strict=True)
        if leaf.size
    )


def _for_each_leaf(graph: Any, variables: Variables) -> Sequence[tuple[str, Any]]:
    """One that stands for a branch holds for all its leaves, and a missing one for none."""
    if isinstance(graph, ForEachLeaf):
        return graph.graphs
    if variables.layout is None:
        return [("graph", graph)]
    given = {"": graph} if hasattr(graph, "shape") else flattened(graph).leaves
    found, used = [], {path for path, own in given.items() if own is None}
    for path, *_ in variables.layout:
        owners = [p for p in given if path == p or path.startswith((f"{p}[", f"{p}."))]
        used.update(owners)
        found.append((f"graph at {path}", given[owners[0]] if owners else None))
    for path in sorted(given.keys() - used):
        raise ValueError(
            f"graph has a leaf {path}, unlike x. Give it the structure of x0, with an array, a "
            "sparse matrix or None for each leaf."
        )
    return found


def _along_axes(leaf: Leaf) -> tuple[int, _Indices, _Indices] | None:
    """Short axes at the end make up a row, and other short ones are not joined."""
    axes = [k for k in leaf.axes if leaf.shape[k] > SHORT]
    if not (axes and leaf.size):
        return None
    rows = np.arange(math.prod(shape := leaf.shape[: axes[-1] + 1])).reshape(shape)
    i, j = (np.concatenate([np.delete(rows, end, k).ravel() for k in axes]) for end in (-1, 0))
    return _distinct(rows.size, [(i, j)])


def _edges(name: str, graph: Any, leaf: Leaf) -> tuple[int, _Indices, _Indices]:
    is_flat = isinstance(graph, OnFlatRows)
    cells, size = _cells(name, graph.graph if is_flat else graph)
    if cells.size and cells.min() < 0:
        raise ValueError(
            f"{name} has the index {cells.min()}. Number the rows of x from 0, and fill a cell "
            "that lacks a corner with one of its others."
        )
    shape, needed = leaf.shape[: len(leaf.axes)], size or int(cells.max(initial=0)) + 1
    if is_flat and leaf.size % needed == 0:
        rows = needed
    elif size is None and needed <= max(1, shape[0]):
        rows = shape[0]
    elif needed in itertools.accumulate(shape, lambda a, b: a * b):
        rows = needed
    else:
        raise ValueError(_misfit(name, needed, size is None, shape))
    return _distinct(rows, list(itertools.combinations(cells, 2)))


def _misfit(name: str, needed: int, are_indices: bool, shape: tuple[int, ...]) -> str:
    fault = f"has the index {needed - 1}" if are_indices else f"is {needed} x {needed}"
    if needed in shape:
        remedy = f"Transpose x0, so that its axis of {needed} comes first."
    elif math.prod(shape) % needed == 0:
        remedy = f"Reshape x0 to {needed, math.prod(shape) // needed}."
    else:
        remedy = "Number them from 0, and give x0 a row for every node, also for one that is held."
    return f"{name} {fault}, but it numbers the {shape[0]} rows of x0, of shape {shape}. {remedy}"


def _cells(name: str, graph: Any) -> tuple[_Indices, int | None]:
    """As (corners, cells) on the host; and the rows of a sparse matrix."""
    is_torch_sparse = "sparse" in str(getattr(graph, "layout", ""))
    if is_torch_sparse or hasattr(graph, "tocoo") or hasattr(graph, "nse"):
        if len(graph.shape) != 2 or graph.shape[0] != graph.shape[1]:
            raise ValueError(
                f"{name} is a sparse matrix of shape {tuple(graph.shape)}, but must be square. For "
                "a matrix A from rows to edges, pass A.T @ A."
            )
        return _pattern(graph, is_torch_sparse), int(graph.shape[0])
    try:
        cells = to_host(graph) if is_array(graph) else as_host_array(graph)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be {_FORMS}: {error}") from error
    if not cells.size:
        return np.zeros((2, 0), int), None
    if cells.dtype.kind not in "iu":
        what = f"an array of {dtype_name(cells.dtype)}" if cells.ndim else f"{graph!r:.60}"
        raise TypeError(
            f"{name} must be {_FORMS}, not {what}. Cast indices to integers, and make a dense "
            "adjacency matrix sparse."
        )
    is_dense_matrix = cells.ndim == 2 and len(cells) == len(cells.T) > 2 and cells.max() <= 1
    if cells.ndim != 2 or min(cells.shape) > _MOST_CORNERS or is_dense_matrix:
        raise ValueError(
            f"{name} has shape {cells.shape}, but needs two axes, with the corners of an edge or a "
            "cell along the shorter. For a dense adjacency matrix A, pass numpy.argwhere(A)."
        )
    is_single = min(cells.shape) == 1  # edge or cell
    return cells.T if (len(cells) >= len(cells.T)) != is_single else cells, None


def _pattern(matrix: Any, is_torch: bool) -> _Indices:
    if is_torch:
        return to_host(matrix.detach().to_sparse_coo().coalesce().indices())
    if hasattr(matrix, "nse"):  # JAX's, which may be padded
        places = to_host((matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix).indices)
        found: _Indices = places[(places < matrix.shape[0]).all(axis=1)].T
        return found
    entries = matrix.tocoo()
    return np.stack([to_host(entries.row), to_host(entries.col)])


def _distinct(rows: int, ends: list[tuple[_Indices, _Indices]]) -> tuple[int, _Indices, _Indices]:
    """Without loops, each once, and in order."""
    each = [(np.minimum(i, j).astype(np.int64), np.maximum(i, j).astype(np.int64)) for i, j in ends]
    keys = np.concatenate([(low * rows + high)[low != high] for low, high in each])
    keys.sort()
    keys = keys[np.diff(keys, prepend=-1) > 0]
    if max(rows, 2 * len(keys)) >= 2**31 - 1:
        raise ValueError(f"graph has {len(keys)} edges: split x over ranks, each with under 1e9.")
    i, j = np.divmod(keys, max(rows, 1))
    return rows, i.astype(np.int32), j.astype(np.int32)
