"""The caller's `graph`, as the distinct edges among the rows of each leaf."""

import itertools
import math
import operator
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from scalcg_xp._input.cells import Indices, cells_of, is_one_graph
from scalcg_xp._input.settings import Settings
from scalcg_xp._input.trees import flattened
from scalcg_xp._input.variables import Variables
from scalcg_xp._vectors import SHORT, Graph, Leaf

# A flat x0 gets a warning if the graph leaves out more than this share of its rows.
_MOST_LEFT_OUT = 0.1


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
    paths = {path for path, *_ in variables.layout}
    given = {"": graph} if is_one_graph(graph) else _branches(graph, "", paths)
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


def _branches(graph: Any, path: str, leaves_of_x: set[str]) -> dict[str, Any]:
    """The graphs by path. Where x has a leaf, a list or a tuple is one graph and no branch."""
    if path in leaves_of_x:
        return {path: graph}
    if type(graph) not in (dict, list, tuple):
        return {path + own: leaf for own, leaf in flattened(graph).leaves.items()}
    found: dict[str, Any] = {}
    for key, child in graph.items() if isinstance(graph, dict) else enumerate(graph):
        found |= _branches(child, f"{path}[{key!r}]", leaves_of_x)
    return found


def _along_axes(leaf: Leaf) -> tuple[int, Indices, Indices] | None:
    """Short axes at the end make up a row, and other short ones are not joined."""
    axes = [k for k in leaf.axes if leaf.shape[k] > SHORT]
    if not (axes and leaf.size):
        return None
    rows = np.arange(math.prod(shape := leaf.shape[: axes[-1] + 1])).reshape(shape)
    i, j = (np.concatenate([np.delete(rows, end, k).ravel() for k in axes]) for end in (-1, 0))
    return _distinct(rows.size, [(i, j)])


def _edges(name: str, graph: Any, leaf: Leaf) -> tuple[int, Indices, Indices]:
    is_flat = isinstance(graph, OnFlatRows)
    blocks, nodes = cells_of(name, graph.graph if is_flat else graph, leaf.size)
    if (least := min(int(block.min(initial=0)) for block in blocks)) < 0:
        raise ValueError(
            f"{name} has the index {least}. Number the rows of x from 0, and fill a cell that "
            "lacks a corner with one of its others."
        )
    needed = nodes or 1 + max(int(block.max(initial=0)) for block in blocks)
    shape = leaf.shape[: len(leaf.axes)]
    if is_flat and needed <= leaf.size:
        rows, copies = _flat_rows(name, leaf.size, needed, is_exact=nodes is not None), 1
    elif found := _rows_and_copies(shape, needed, is_exact=nodes is not None):
        rows, copies = found
    else:
        raise ValueError(_misfit(name, needed, nodes is None, shape))
    ends = [pair for block in blocks for pair in itertools.combinations(block, 2)]
    _, i, j = _distinct(rows, ends or [(np.zeros(0, int),) * 2])
    if copies == 1:
        return rows, i, j
    firsts = rows * np.arange(copies)[:, None]
    return _distinct(rows * copies, [((firsts + i).ravel(), (firsts + j).ravel())])


def _rows_and_copies(shape: tuple[int, ...], needed: int, is_exact: bool) -> tuple[int, int] | None:
    """The rows that a graph of `needed` nodes numbers, and how many such sets follow each other.

    Its rows are the first axis, or several leading ones. Or they are a later axis, as in (meshes,
    vertices, 3). Unless the count `is_exact`, there may be more rows, which are in no edge.
    """
    later = [k for k in range(1, len(shape)) if shape[k] == needed > SHORT]
    if needed == shape[0] or not (is_exact or later or needed > max(1, shape[0])):
        return shape[0], 1
    if needed in itertools.accumulate(shape, operator.mul):
        return needed, 1
    if later:
        return needed, math.prod(shape[: later[0]])
    if not is_exact and len(shape) == 3 and shape[2] <= SHORT < needed <= shape[1]:
        return shape[1], shape[0]
    return None


def _flat_rows(name: str, size: int, needed: int, is_exact: bool) -> int:
    """The fewest equal rows of a flat x0 among which the graph's `needed` ones can be."""
    rows = size // next(width for width in range(size // needed, 0, -1) if size % width == 0)
    if is_exact and rows != needed:
        raise ValueError(_misfit(name, needed, False, (size,)))
    if rows - needed > _MOST_LEFT_OUT * rows and needed > 1:
        message = (
            f"{name} has {needed} nodes, which do not divide the {size} entries of x0, so it is "
            f"taken to number the first of {rows} rows. To say how many rows there are, pass it as "
            "a square sparse matrix, or call scalcg_xp.minimize with x0 in its own shape."
        )
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return rows


def _misfit(name: str, needed: int, are_indices: bool, shape: tuple[int, ...]) -> str:
    fault = f"has the index {needed - 1}" if are_indices else f"is {needed} x {needed}"
    if needed in shape:
        remedy = f"Transpose x0, so that its axis of {needed} comes first."
    elif math.prod(shape) % needed == 0:
        remedy = f"Reshape x0 to {needed, math.prod(shape) // needed}."
    else:
        remedy = "Number them from 0, and give x0 a row for every node, also for one that is held."
    return f"{name} {fault}, but it numbers the {shape[0]} rows of x0, of shape {shape}. {remedy}"


def _distinct(rows: int, ends: list[tuple[Indices, Indices]]) -> tuple[int, Indices, Indices]:
    """Without loops, each once, and in order."""
    each = [(np.minimum(i, j).astype(np.int64), np.maximum(i, j).astype(np.int64)) for i, j in ends]
    keys = np.concatenate([(low * rows + high)[low != high] for low, high in each])
    keys.sort()
    keys = keys[np.diff(keys, prepend=-1) > 0]
    if max(rows, 2 * len(keys)) >= 2**31 - 1:
        raise ValueError(f"graph has {len(keys)} edges: split x over ranks, each with under 1e9.")
    i, j = np.divmod(keys, max(rows, 1))
    return rows, i.astype(np.int32), j.astype(np.int32)
