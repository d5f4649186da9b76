"""The diagonal that is fitted to the steps, and the rule that takes and drops a metric."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import rosen, rosen_der

from gpu_bench.workloads import scaled_fits, unstructured
from scalcg_xp import Bounds, State, minimize, problems
from scalcg_xp._basics.arrays import to_host
from scalcg_xp._metrics.kinds import diagonal
from scalcg_xp._metrics.kinds.evidence import Steps
from scalcg_xp._metrics.learning import search
from scalcg_xp._vectors import Leaf
from tests.metrics.grids import on_site


def least_squares(n=60, seed=0, dtype="float64", decades=1.5):
    """Its columns are in random units."""
    random = np.random.default_rng(seed)
    units = 10 ** random.uniform(-decades, decades, n)
    a, b = random.normal(size=(8 * n, n)) * units, random.normal(size=8 * n)
    best = np.linalg.lstsq(a, b)[0]

    def objective(x):
        error = a @ x - b
        return error @ error / 2, (a.T @ error).astype(dtype)

    return objective, np.zeros(n, dtype), best


def squares(n, seed=0):
    weights = np.random.default_rng(seed).permutation(np.geomspace(1e-7, 1, n))
    return lambda x: (weights @ (x - 1) ** 2, 2 * weights * (x - 1)), np.zeros(n)


def test_repeated_fits_find_the_inverse_of_a_diagonal_hessian():
    random, leaf, factor = np.random.default_rng(0), Leaf(0, (20, 5)), None
    hessian = 10 ** random.uniform(-4, 4, leaf.shape)
    for _ in range(8):
        s = random.normal(size=(4, *leaf.shape)) / np.sqrt(hessian)
        found = diagonal.fit(np, leaf, Steps.of(np, s, hessian * s), factor)
        factor = found.factor
    values = factor.arrays["values"]
    assert_allclose(found.energies, [np.sum(s * s / values), np.sum((hessian * s) ** 2 * values)])
    assert_allclose(found.energies.best_scale * values * hessian, 1, rtol=1e-2)


@pytest.mark.parametrize("precond", [None, "diagonal"])
@pytest.mark.parametrize("seed", range(3))
def test_badly_scaled_least_squares(seed, precond):
    objective, x0, best = least_squares(seed=seed)
    result = minimize(objective, x0, jac=True, precond=precond)
    assert (result.success, result.precond, result.nfev < 110) == (True, "diagonal", True)
    assert_allclose(result.x, best, atol=1e-5)


@pytest.mark.parametrize("n", [30, 1000, 60_000])
@pytest.mark.parametrize(
    "options",
    [{}, {"memory": 0}, {"bounds": Bounds(-1, 2)}, {"max_step": 0.5}, {"x_scale": 3.0}],
    ids=lambda options: "".join(options),
)
def test_any_size_and_option(options, n):
    result = minimize(*squares(n), jac=True, gtol=1e-10, **options)
    assert (result.success, result.nfev < 150) == (True, True)
    assert result.npairs == 0 or "memory" not in options
    assert_allclose(result.x, 1, atol=1e-3)


def test_bounds_that_bind():
    objective, x0, _ = least_squares()
    result = minimize(objective, x0, jac=True, bounds=Bounds(0))
    assert (result.success, result.nfev < 130, 15 < (result.x == 0).sum() < 45) == (True,) * 3


def test_a_tree():
    flat, x0, best = least_squares()

    def objective(x):
        f, g = flat(np.append(x["a"], x["b"]))
        return f, {"a": g[:40].reshape(8, 5), "b": g[40:]}

    result = minimize(objective, {"a": x0[:40].reshape(8, 5), "b": x0[40:]}, jac=True)
    assert (result.success, result.nfev < 130) == (True, True)
    assert_allclose(np.append(result.x["a"], result.x["b"]), best, atol=1e-5)


def test_every_backend(site):
    objective, x0, _ = least_squares(dtype=site.dtypes[0])
    result = site.minimize(on_site(site, objective), site.array(x0), grtol=1e-5)
    assert (result.success, result.nfev < 90) == (True, True)
    assert abs(objective(to_host(result.x))[1]).max() < 2e-5 * abs(objective(x0)[1]).max()


def test_words_that_follow_zipfs_law():
    objective, x0 = scaled_fits.word_lengths()
    fitted, plain = (
        minimize(objective, x0, jac=True, grtol=1e-5, precond=k) for k in (None, "identity")
    )
    assert (fitted.success, fitted.nfev < plain.nfev / 3) == (True, True)


def test_it_resumes_to_the_bit_from_every_iteration(tmp_path):
    (objective, x0, _), state = least_squares(), None
    for nit in range(40):
        part = minimize(objective, x0, jac=True, maxiter=nit, state=state)
        part.state.save(path := tmp_path / "run.npz")
        state = State.load(path) if nit % 2 else pickle.loads(pickle.dumps(part.state))
    assert_array_equal(part.x, minimize(objective, x0, jac=True, maxiter=39).x)


def test_it_is_dropped_for_an_objective_that_it_does_not_suit():
    problem, (first, x0) = problems.get("torsion", 900), squares(900)
    earlier = minimize(first, x0, jac=True, gtol=1e-10)

    def second(x):
        f, g = problem(x - 1)
        return 1e-3 * f, 1e-3 * g

    options = {"jac": True, "grtol": 1e-6, "precond": "diagonal"}
    resumed, fresh = (minimize(second, x0 + 1, state=k, **options) for k in (earlier.state, None))
    assert resumed.success
    assert resumed.nfev - earlier.nfev < 3 * fresh.nfev + 40


@pytest.mark.parametrize("name", unstructured.MESHES)
def test_nothing_is_lost_on_an_unstructured_mesh(name):
    objective, x0 = unstructured.MESHES[name](900)
    *learned, plain = (
        minimize(objective, x0, jac=True, grtol=1e-5, precond=k).nfev
        for k in (None, "diagonal", "identity")
    )
    assert max(learned) < 1.2 * plain


def extended_rosenbrock(x):
    a, gap = x[::2], x[1::2] - x[::2] ** 2
    g = np.stack([2 * (a - 1) - 400 * a * gap, 200 * gap], axis=1)
    return np.sum(100 * gap**2 + (a - 1) ** 2), g.ravel()


@pytest.mark.parametrize("n", [300, 1000, 3000])
def test_rosenbrocks_functions_take_no_grid(n):
    chained = (lambda x: (rosen(x), rosen_der(x))), np.tile([-1.2, 1.0], n // 2)
    for objective, x0 in (chained, (extended_rosenbrock, np.r_[1.2, 1.0, np.zeros(n - 2)])):
        runs = (
            minimize(objective, x0, jac=True, maxiter=300, precond=k) for k in (None, "diagonal")
        )
        assert_array_equal(*(run.x for run in runs))


def test_no_fit_is_made_without_room_for_it(monkeypatch):
    problem = problems.get("torsion", 250**2)
    options = {"jac": True, "maxiter": 10, "memory": 5, "kernels": "portable"}
    assert minimize(problem, problem.x0, **options).precond == "grid"
    monkeypatch.setattr(search, "free_bytes", lambda like: 12 * like.nbytes)
    assert minimize(problem, problem.x0, **options).precond == "diagonal"
