"""The graph's pairing, levels and cycle, against dense matrices and each other."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from scalcg_xp import get_backend
from scalcg_xp._kernels import graph_kernels
from tests.metrics import graph_checks
from tests.metrics.meshes import matrix_of

PLACES = "numpy-fused", "numpy-portable", "torch-portable", "array_api_strict-portable"


def kernels_at(place):
    library, wanted = place.split("-")
    xp = np if library == "numpy" else get_backend(library)
    return graph_kernels(wanted, xp, "float64", 0), xp.asarray


@pytest.mark.parametrize(("side", "columns"), [(1, 1), (2, 1), (3, 1), (1, 5)])
@pytest.mark.parametrize("place", PLACES)
def test_the_cycle_is_the_textbooks(place, side, columns):
    graph_checks.check_cycle(*kernels_at(place), side, columns)


def test_the_cycle_is_the_textbooks_on_jax():
    graph_checks.check_cycle(*kernels_at("jax-portable"), 2, 1)


@pytest.mark.parametrize("side", [1, 2, 3])
@pytest.mark.parametrize("place", [PLACES[0], PLACES[2]])
def test_other_kernels_agree_with_numpy_beside_a_hub(place, side):
    graph_checks.check_against_numpy(*kernels_at(place), side, hub=300)


def test_held_rows_leave_the_matrix_of_the_others():
    edges, springs, masses, free = graph_checks.operands(1)
    weights = graph_checks.built(*kernels_at(PLACES[1]), edges, springs, masses, free, 999)[1]
    whole, is_free = matrix_of(edges, springs, masses[:, None, None]).toarray(), free[:, 0] > 0
    expected = np.where(np.outer(is_free, is_free) | np.eye(len(free), dtype=bool), whole, 0)
    assert_allclose(matrix_of(edges, *weights).toarray(), expected, atol=1e-13)


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.integers(2, 60), st.integers(0, 150), st.integers(1, 3))
def test_the_cycle_is_positive_definite_on_any_graph(seed, rows, count, side):
    random = np.random.default_rng(seed)
    edges = np.unique(np.sort(random.integers(rows, size=(count, 2), dtype=np.int32)), axis=0)
    edges = edges[edges[:, 0] < edges[:, 1]]
    roots = random.normal(size=(len(edges), side, side)) * 10 ** random.uniform(
        -2, 2, (len(edges), 1, 1)
    )
    numbers = roots @ roots.mT, 10 ** random.uniform(-3, 1, rows), random.random((rows, side)) > 0.1
    k, there = kernels_at(PLACES[1])
    levels = graph_checks.built(k, there, edges, *numbers[:2], numbers[2] * 1.0, coarsest=2)[-1]
    matrix = k.cycle(*levels, np.eye(rows * side).reshape(rows, side, -1)).reshape(rows * side, -1)
    assert_allclose(matrix, matrix.T, atol=1e-7 * abs(matrix).max())
    assert np.linalg.eigvalsh(matrix).min() > 0


@pytest.mark.parametrize("shape", ["chain", "star"])
def test_each_level_of_equal_springs_has_under_a_third_of_the_rows(shape):
    ends = np.arange(1, rows := 20000, dtype=np.int32)
    edges = np.stack([(ends - 1) * (shape == "chain"), ends], axis=1)
    numbers = np.ones((rows - 1, 1, 1)), np.full(rows, 1e-3), np.ones((rows, 1))
    steps = graph_checks.built(*kernels_at(PLACES[1]), edges, *numbers, coarsest=200)[2]
    sizes = np.array([rows, *(step.graph.size for step in steps)])
    assert 0 < sizes[-1] <= 200
    assert (3 * sizes[1:] < sizes[:-1]).all()
