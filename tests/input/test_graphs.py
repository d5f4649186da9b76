"""The forms of `graph=`, and its errors."""

import numpy as np
import pytest
import scipy.optimize
import torch
from jax.experimental import sparse as jax_sparse
from numpy.testing import assert_array_equal
from scipy import sparse

from scalcg_xp import minimize, scipy_method
from scalcg_xp._input import Settings, prepare, with_graphs
from scalcg_xp.optim import SCALCG

CELLS = np.array([[0, 1, 2], [2, 1, 3], [3, 4, 4], [6, 7, 6], [1, 0, 2]])
EDGES = np.array([[0, 1], [0, 2], [1, 2], [1, 3], [2, 3], [3, 4], [6, 7]])
MATRIX = sparse.coo_array((np.arange(7.0) - 3, EDGES.T), (9, 9))
DENSE = sparse.coo_array((np.ones(7), EDGES.T), (9, 9)).toarray()
RAGGED = [[0, 1, 2], [2, 1, 3], [3, 4], [6, 7]]


def mesh():
    blocks = [("triangle", RAGGED[:2]), ("line", RAGGED[2:])]
    return pytest.importorskip("meshio").Mesh(np.zeros((9, 2)), blocks)


def graph_of(x0, graph=None, **options):
    variables = prepare(x0)[0]
    leaves = with_graphs(variables.arrays, Settings(None, x0, graph=graph, **options), variables)
    return [
        leaf.graph and (leaf.graph.rows, np.c_[leaf.graph.i, leaf.graph.j].tolist())
        for leaf in leaves
    ]


def torch_matrix():
    return torch.sparse_coo_tensor(EDGES.T, torch.ones(7), (9, 9), check_invariants=True)


def jax_array():
    return pytest.importorskip("jax.numpy").asarray(CELLS)


def jax_matrix():
    return jax_sparse.BCOO.fromdense(DENSE, nse=12)


FORMS = {
    "cells": lambda: CELLS,
    "cells across": lambda: CELLS.T.astype(np.uint8),
    "a list": EDGES.tolist,
    "both directions and loops": lambda: np.concatenate([EDGES, EDGES[:, ::-1], [[8, 8]]]).T,
    "torch": lambda: torch.tensor(EDGES.T),
    "torch, sparse": torch_matrix,
    "jax": jax_array,
    "jax, sparse": jax_matrix,
    "csr": lambda: sparse.csr_matrix(MATRIX.T),
    "coo": lambda: MATRIX,
    "jax, csr": lambda: jax_sparse.CSR.fromdense(DENSE, nse=9),
    "jax, coo": lambda: jax_sparse.COO.fromdense(DENSE, nse=9),
    "jax, bcsr": lambda: jax_sparse.BCSR.fromdense(DENSE),
    "jax, batched by rows": lambda: jax_sparse.BCOO.fromdense(DENSE, n_batch=1),
    "a ragged list": lambda: RAGGED,
    "blocks": lambda: [np.array(RAGGED[:2]), np.array(RAGGED[2:])],
    "meshio": mesh,
    "meshio's cells": lambda: mesh().cells,
    "meshio's dict": lambda: mesh().cells_dict.values(),
    "networkx": lambda: pytest.importorskip("networkx").Graph(EDGES[::-1].tolist()),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_edges(form):
    assert graph_of(np.zeros((9, 2)), FORMS[form]()) == [(9, EDGES.tolist())]


def test_the_labels_of_a_network_are_its_rows_in_order():
    network = pytest.importorskip("networkx").grid_2d_graph(5, 6)
    along_axes = graph_of(np.zeros((5, 6)), precond="graph")
    assert graph_of(np.zeros(30), network) == graph_of(np.zeros((5, 6)), network) == along_axes


def test_several_meshes_may_share_their_faces():
    both = [(16, [*EDGES.tolist(), *(EDGES + 8).tolist()])]
    assert graph_of(np.zeros((2, 8, 3)), CELLS) == both
    stacked = jax_sparse.BCOO.fromdense(np.stack([DENSE[:8, :8]] * 2), n_batch=1)
    assert graph_of(np.zeros((2, 8, 3)), stacked) == both


def chain_through_scipy(rows, unused):
    """A flat x of three coordinates for each row. The last rows are in no edge."""
    edges = np.arange(rows - unused - 1) + np.arange(2)[:, None]
    target = np.random.default_rng(rows).normal(size=(rows, 3))

    def objective(flat):
        x = flat.reshape(rows, 3)
        stretch, g = np.diff(x[: rows - unused], axis=0), 1e-3 * (x - target)
        f = np.vdot(g, x - target) + np.vdot(stretch, stretch)
        g[: rows - unused] -= np.diff(stretch, axis=0, prepend=0, append=0)
        return f / 2, g.ravel()

    keywords = {"jac": True, "method": scipy_method, "options": {"graph": edges}}
    return scipy.optimize.minimize(objective, np.zeros(3 * rows), **keywords)


@pytest.mark.parametrize("rows", [500, 601, 1000])
def test_a_flat_x_has_its_rows_found_though_the_last_are_in_no_edge(rows):
    whole = chain_through_scipy(rows, 0).nfev
    assert all(chain_through_scipy(rows, unused).nfev < 1.5 * whole for unused in (1, 7))


def test_a_doubtful_count_of_rows_gets_a_warning():
    with pytest.warns(RuntimeWarning, match="pass it as a square sparse matrix"):
        assert chain_through_scipy(601, 190).success


def test_several_axes_may_make_up_the_rows():
    assert graph_of(np.zeros((3, 3, 2)), MATRIX) == [(9, EDGES.tolist())]


def test_one_edge_and_none():
    assert graph_of(np.zeros(3), [[0, 2]]) == [(3, [[0, 2]])]
    result = minimize(lambda x: (x**2 @ x**2, 4 * x**3), np.arange(5.0), jac=True, graph=[])
    assert result.success


def test_a_branch_holds_for_its_leaves_and_a_missing_one_has_none():
    x0 = {"a": [np.zeros(9), np.zeros((9, 2))], "b": np.zeros(9), "c": np.zeros(2)}
    own = 9, EDGES.tolist()
    assert graph_of(x0, {"a": MATRIX, "c": None}) == [own, own, None, None]


def test_long_axes_are_joined_and_short_ones_are_not():
    ((rows, edges),) = graph_of(np.zeros((2, 5, 3)), precond="graph")
    assert rows == 10
    assert_array_equal(edges, [[k, k + 1] for k in range(9) if k != 4])


@pytest.mark.parametrize(
    ("x0", "options", "message"),
    [
        (np.zeros(7), {"graph": CELLS}, "index 7, but it numbers the 7 rows.*from 0"),
        (np.zeros(9), {"graph": CELLS - 1}, "index -1.*from 0"),
        (np.zeros(27), {"graph": MATRIX}, r"is 9 x 9.*Reshape x0 to \(9, 3\)"),
        (np.zeros((2, 4)), {"graph": CELLS[:2]}, "Transpose x0"),
        (np.zeros(9), {"graph": MATRIX.tocsr()[:4]}, "must be square"),
        (np.zeros(9), {"graph": 1.0 * CELLS}, "not an array of float64. Cast"),
        (np.zeros(9), {"graph": np.eye(9, k=1, dtype=int)}, "argwhere"),
        (np.zeros(9), {"graph": np.arange(4)}, "needs two axes"),
        (np.zeros(9), {"graph": [((0, 0), (0, 1)), ((0, 1), (1, 1))]}, "the NetworkX graph itself"),
        (np.zeros(9), {"graph": "mesh"}, "must be an integer array"),
        (np.zeros(9), {"graph": [[0, 1], [1.5, 2, 3]]}, "must be an integer array"),
        ({"a": np.zeros(9)}, {"graph": {"b": CELLS}}, "has a leaf .*b.*structure of x0"),
        ({"a": np.zeros(3)}, {"graph": {"a": CELLS}}, "graph at .*a.* has the index 7"),
        (np.zeros(3), {"precond": "graph"}, "needs graph=, or an array"),
        (np.zeros(9), {"graph": CELLS, "method": "scalcg"}, "graph needs the memory"),
        (np.zeros(9), {"graph": CELLS, "memory": "full"}, "no use for a graph"),
    ],
)
def test_an_error_names_the_remedy(x0, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        minimize(lambda x: pytest.fail("it was called"), x0, jac=True, **options)


def test_the_torch_optimizer_wants_one_for_each_parameter():
    a, b = (torch.ones(9, requires_grad=True) for _ in "ab")
    with pytest.raises(ValueError, match="graph is for 1 parameters, but there are 2"):
        SCALCG([a, b], graph=CELLS).step(lambda: (a @ b).backward() or a @ b)
