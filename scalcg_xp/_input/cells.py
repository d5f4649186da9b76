"""Reading the cells of a graph from each form in which people hold one."""

from collections import defaultdict
from collections.abc import Set
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from scalcg_xp._basics.arrays import as_host_array, dtype_name, is_array, to_host

Indices: TypeAlias = NDArray[np.integer[Any]]

# Of a cell. A cubic hexahedron has as many nodes.
_MOST_CORNERS = 64
_FORMS = "an integer array or a list of edges or cells, a square sparse matrix, or a NetworkX graph"


class Cells(NamedTuple):
    blocks: list[Indices]  # each as (corners, cells), on the host
    nodes: int | None = None  # if the graph says how many there are


def is_one_graph(value: Any) -> bool:
    """Whether it is a graph as it stands, and so no tree of graphs."""
    return hasattr(value, "shape") or hasattr(value, "nodes") or hasattr(value, "cells")


def cells_of(name: str, graph: Any, entries: int) -> Cells:
    """`entries` is the size of the leaf that it is for."""
    if hasattr(graph, "nodes") and hasattr(graph, "edges"):
        return _of_network(graph, entries)
    if _is_sparse(graph):
        return _of_matrix(name, graph)
    graph = getattr(graph, "cells", graph)  # a whole mesh of meshio's
    if isinstance(graph, Set) or type(graph).__name__ == "dict_values":
        graph = list(graph)
    if not (isinstance(graph, (list, tuple)) and graph):
        return Cells([_oriented(name, _indices(name, graph))])
    if all(_joins_labels(item) for item in graph):
        raise TypeError(
            f"{name} has edges between labels such as {graph[0][0]}, not between rows. Number the "
            "nodes from 0, or pass the NetworkX graph itself."
        )
    if _is_block(graph[0]):
        return Cells([_block(name, block) for block in graph])
    by_corners = defaultdict(list)
    for cell in graph:
        by_corners[len(cell) if _has_length(cell) else None].append(cell)
    if len(by_corners) == 1:
        return Cells([_oriented(name, _indices(name, graph))])
    return Cells([_block(name, cells) for cells in by_corners.values()])


def _has_length(value: Any) -> bool:
    return bool(value.ndim) if is_array(value) else isinstance(value, (list, tuple))


def _joins_labels(item: Any) -> bool:
    """As an edge of NetworkX's grids does, which would otherwise pass for a block of two cells."""
    return isinstance(item, tuple) and [type(end) for end in item] == [tuple, tuple]


def _is_block(item: Any) -> bool:
    """Cells of one kind: an array with two axes, or that with the kind's name as meshio has it."""
    if is_array(item):
        return bool(item.ndim == 2)
    if isinstance(item, (list, tuple)):
        return bool(item) and _has_length(item[-1])
    return hasattr(item, "data")


def _block(name: str, block: Any) -> Indices:
    """Its rows are cells, unless they are too long for that."""
    if isinstance(block, (list, tuple)) and len(block) == 2 and isinstance(block[0], str):
        block = block[1]
    elif not is_array(block):
        block = getattr(block, "data", block)
    cells = _indices(name, block)
    if cells.ndim == 2 and cells.shape[1] <= _MOST_CORNERS:
        return cells.T
    if cells.ndim == 2 and len(cells) == 1:
        raise ValueError(
            f"{name} has a cell of {cells.size} corners. If these are the two ends of its edges, "
            "give both the same length."
        )
    return _oriented(name, cells)


def _indices(name: str, given: Any) -> Indices:
    try:
        cells = to_host(given) if is_array(given) else as_host_array(given)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be {_FORMS}: {error}") from error
    if not cells.size:
        return np.zeros((0, 2), int)
    if cells.dtype.kind not in "iu":
        what = f"an array of {dtype_name(cells.dtype)}" if cells.ndim else f"{given!r:.60}"
        raise TypeError(
            f"{name} must be {_FORMS}, not {what}. Cast indices to integers, and make a dense "
            "adjacency matrix sparse."
        )
    return cells


def _oriented(name: str, cells: Indices) -> Indices:
    """With the corners first. They lie along the shorter axis, unless there is a single cell."""
    if not cells.size:
        return cells.T
    is_dense_matrix = cells.ndim == 2 and len(cells) == len(cells.T) > 2 and cells.max() <= 1
    if cells.ndim != 2 or min(cells.shape) > _MOST_CORNERS or is_dense_matrix:
        raise ValueError(
            f"{name} has shape {cells.shape}, but needs two axes, with the corners of an edge or a "
            "cell along the shorter. For a dense adjacency matrix A, pass numpy.argwhere(A)."
        )
    is_single = min(cells.shape) == 1
    return cells.T if (len(cells) >= len(cells.T)) != is_single else cells


def _of_network(graph: Any, entries: int) -> Cells:
    """Nodes that are numbers of rows stand for those. Others are the rows in their own order."""
    nodes = list(graph.nodes)
    are_numbers = all(isinstance(node, (int, np.integer)) and node >= 0 for node in nodes)
    last = max(nodes, default=0) if are_numbers else 0
    # Numbers from 1, or with gaps, are names if there is a row for each node and none for the last.
    are_names = not are_numbers or (entries % max(1, len(nodes)) == 0 and entries % (last + 1) != 0)
    rows = {node: k if are_names else node for k, node in enumerate(nodes)}
    ends = np.array([(rows[a], rows[b]) for a, b in graph.edges()], int).reshape(-1, 2)
    return Cells([ends.T], len(nodes) if are_names or len(nodes) == last + 1 else None)


def _is_sparse(graph: Any) -> bool:
    return _is_torch_sparse(graph) or hasattr(graph, "tocoo") or hasattr(graph, "nse")


def _is_torch_sparse(graph: Any) -> bool:
    return "sparse" in str(getattr(graph, "layout", ""))


def _of_matrix(name: str, matrix: Any) -> Cells:
    """A stack of matrices has one for each of several meshes, whose rows follow each other."""
    *stack, side, columns = shape = (1, *matrix.shape)
    if side != columns or len(shape) < 3:
        raise ValueError(
            f"{name} is a sparse matrix of shape {shape[1:]}, but must be square. For a matrix A "
            "from rows to edges, pass A.T @ A."
        )
    places = _pattern(matrix)
    *numbers, i, j = places[:, (places < np.array(shape[1:])[:, None]).all(axis=0)]  # JAX pads
    first = side * np.ravel_multi_index(numbers, stack[1:]) if numbers else 0
    return Cells([np.stack([first + i, first + j])], int(side * np.prod(stack)))


def _pattern(matrix: Any) -> Indices:
    """The places of its entries, with a row for each axis."""
    if _is_torch_sparse(matrix):
        return to_host(matrix.detach().to_sparse_coo().coalesce().indices())
    if hasattr(matrix, "tocoo"):
        entries = matrix.tocoo()
        places = getattr(entries, "coords", (entries.row, entries.col))
        return np.stack([to_host(along_axis) for along_axis in places])
    if hasattr(matrix, "n_batch"):  # JAX's BCOO and BCSR
        entries = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
        return to_host(entries.update_layout(n_batch=0, n_dense=0).indices).T
    if hasattr(matrix, "indptr"):  # its CSR and CSC, since an edge has no direction
        counts = np.diff(to_host(matrix.indptr))
        rows = np.arange(len(counts)).repeat(counts)
        return np.stack([rows, to_host(matrix.indices)[: len(rows)]])
    return np.stack([to_host(matrix.row), to_host(matrix.col)])
