"""A metric leaves x alone where f cannot see it: in a wide fit, and on a graph's components."""

import numpy as np
import pytest
from array_api_compat import array_namespace
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from gpu_bench.workloads.twins import Twin
from scalcg_xp import minimize
from scalcg_xp._basics.arrays import to_host
from scalcg_xp._vectors import Graph


def least_squares(seed, rows, columns, ridge):
    random = np.random.default_rng(seed)
    design = (random.random((rows, columns)) < 8 / columns) * random.normal(size=(rows, columns))
    design *= 10 ** random.uniform(-1, 1, columns)
    data = random.normal(size=rows)

    def objective(x):
        misfit = design @ x - data
        return (misfit @ misfit + ridge * x @ x) / 2, misfit @ design + ridge * x

    stacked = np.vstack([design, ridge**0.5 * np.eye(columns)])
    return objective, np.linalg.lstsq(stacked, np.r_[data, np.zeros(columns)])[0]


@pytest.mark.parametrize("ridge", [0, 1e-6, 1e-4])
@pytest.mark.parametrize("seed", range(6))
def test_more_unknowns_than_data_give_the_shortest_solution(seed, ridge):
    objective, best = least_squares(seed, 150, 400, ridge)
    result = minimize(objective, np.zeros(400), jac=True)
    plain = minimize(objective, np.zeros(400), jac=True, precond="identity")
    assert result.success
    assert result.nfev == plain.nfev or "more unknowns than data" in result.message
    assert np.linalg.norm(result.x - best) < 1e-3 * np.linalg.norm(best)
    assert result.nfev < 1.6 * plain.nfev


@pytest.mark.parametrize("seed", range(5))
def test_more_data_than_unknowns_keep_the_diagonal(seed):
    objective, best = least_squares(seed, 1500, 400, 1e-6)
    result = minimize(objective, np.zeros(400), jac=True)
    assert result.precond == "diagonal"
    assert_allclose(result.x, best, atol=1e-4)


def test_a_run_that_resumes_at_any_step_finds_the_same_flat_directions():
    objective, _ = least_squares(1, 150, 400, 1e-6)
    whole = minimize(objective, np.zeros(400), jac=True, maxiter=90)
    result = minimize(objective, np.zeros(400), jac=True, maxiter=0)
    for limit in range(1, 91):
        result = minimize(objective, np.zeros(400), jac=True, maxiter=limit, state=result.state)
    assert whole.precond == "identity"
    assert_array_equal(result.x, whole.x)


def test_a_change_of_objective_at_any_step_is_not_taken_for_them():
    twin = Twin.draw(331, "frozen entries")
    assert {twin._replace(cut=cut).verdict()[0] for cut in range(12, 28)} == {"right"}


@pytest.mark.parametrize("seed", range(10))
def test_the_components_are_those_that_scipy_finds(seed):
    i, j = np.sort(np.random.default_rng(seed).integers(300, size=(2, 40 * seed)), axis=0)
    i, j = i[i < j].astype(np.int32), j[i < j].astype(np.int32)
    _, expected = connected_components(sparse.coo_array((i + 1, (i, j)), (300, 300)), False)
    assert_array_equal(Graph(300, i, j, "float64", "portable").components, expected)


def heights(seed, array, width):
    """Differences along chains, of which the first is held in place."""
    random = np.random.default_rng(seed)
    owners = np.repeat(np.arange(12), random.integers(5, 60, 12))
    (i,) = np.nonzero(np.diff(owners) == 0)
    unit = np.eye(len(owners))
    design = np.vstack([unit[i + 1] - unit[i], unit[0]]) * random.uniform(0.3, 3, (len(i) + 1, 1))
    data, x0 = random.normal(size=(len(design), width)), random.normal(size=(len(owners), width))
    best = x0 + np.linalg.lstsq(design, data - design @ x0)[0]
    design, data, x0 = map(array, (design, data, x0))

    def objective(x):
        misfit = design @ x - data
        return array_namespace(x).sum(misfit**2) / 2, design.T @ misfit

    return objective, x0, np.stack([i, i + 1]), best


@pytest.mark.parametrize("width", [1, 3])
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-3), (np.float32, 3e-2)])
@pytest.mark.parametrize("seed", range(10))
def test_each_free_component_keeps_its_mean(seed, dtype, tolerance, width):
    objective, x0, edges, best = heights(seed, lambda a: a.astype(dtype), width)
    result = minimize(objective, x0, jac=True, graph=edges)
    assert (result.success, result.precond) == (True, "graph")
    assert_allclose(result.x, best, atol=tolerance)


def test_the_means_are_kept_at_any_site_and_after_resuming(site):
    objective, x0, edges, best = heights(0, site.array, 2)
    state = site.minimize(objective, x0, graph=edges, maxiter=7).state
    result = site.minimize(objective, x0, graph=edges, state=state)
    assert_allclose(to_host(result.x), best, atol=1e-3 if "float64" in site.dtypes else 3e-2)
