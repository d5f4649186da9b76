"""With no tolerance named, the verdict is right in any units."""

import numpy as np
import pytest
import torch
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import rosen, rosen_der

from scalcg_xp import Status, minimize, problems
from tests.objectives import Logged, quadratic, scaled

SEEDS, DTYPES = st.integers(0, 10**6), st.sampled_from(["float32", "float64"])
FACTORS = st.floats(-12, 12).map(lambda exponent: 10.0**exponent)
METHODS = st.sampled_from(["scalcg+", "scalcg+", "scalcg"])
SHAPES = {
    "square": lambda u: (u * u / 2, u),
    "cosh": lambda u: (np.cosh(u), np.sinh(u)),
    "quartic": lambda u: (u**4 + u * u, 4 * u**3 + 2 * u),
    "smooth l1": lambda u: (np.sqrt(1 + u * u), u / np.sqrt(1 + u * u)),
}


def bowl(seed, n, dtype, shape="square", mean=False):
    """The minimiser lies between two floats, so that the gradient is never exactly zero."""
    random = np.random.default_rng(seed)
    weights, centre, x0 = random.uniform([[1], [-1], [-1]], [[10], [1], [1]], (3, n)).astype(dtype)
    nudge, weights = np.finfo(dtype).eps / 7, weights / (n if mean else 1)

    def objective(x):
        with np.errstate(all="ignore"):
            terms, slopes = SHAPES[shape](x - centre - nudge)
            return np.sum(weights * terms), weights * slopes

    return objective, x0, centre


@settings(max_examples=500)
@given(
    SEEDS,
    st.sampled_from([1, 2, 7, 100, 3000, 50_000]),
    DTYPES,
    st.sampled_from(list(SHAPES)),
    st.booleans(),
    FACTORS,
    METHODS,
)
def test_success_near_the_minimiser_in_any_units(seed, n, dtype, shape, mean, factor, method):
    function, x0, centre = bowl(seed, n, dtype, shape, mean)
    objective = Logged(scaled(function, factor))
    result = minimize(objective, x0, jac=True, method=method)
    objective.assert_honest(result)
    assert result.success, result
    # The paper's search needs f to fall, which in float32 ends at the square root of eps.
    allowed = 0.1 if dtype == "float32" else 1e-2
    allowed *= 3 if shape == "quartic" else 1  # its first gradient is many times larger
    assert_allclose(result.x, centre, atol=allowed)
    assert np.sqrt(np.mean((result.x - centre) ** 2)) < allowed / 5


def kinked(function, n, random):
    normals = random.normal(size=(max(1, n // 2), n)) * 10

    def objective(x):
        f, g = function(x)
        return f + abs(normals @ x - 1).sum(), g + np.sign(normals @ x - 1) @ normals

    return objective


def noisy(function, n, random):
    return lambda x: tuple(v + 0.1 * random.normal(size=np.shape(v)) for v in function(x))


def biased(function, n, random):
    bias = random.choice([-2, 2], n)
    return lambda x: (function(x)[0], function(x)[1] + bias)


def shuffled(function, n, random):
    return lambda x: (function(x)[0], function(x[::-1])[1])


@settings(max_examples=400)
@given(
    SEEDS,
    st.sampled_from([2, 5, 30]),
    DTYPES,
    st.sampled_from([kinked, noisy, biased, shuffled]),
    FACTORS,
    METHODS,
)
def test_no_success_at_a_kink_under_noise_or_with_a_wrong_gradient(
    seed, n, dtype, spoil, factor, method
):
    assume((spoil, n, dtype) != (biased, 2, "float32"))  # the next test bounds that case
    function, x0, centre = bowl(seed, n, dtype)
    objective = spoil(function, n, np.random.default_rng(seed))
    result = minimize(scaled(objective, factor), x0, jac=True, method=method, maxfev=2000)
    if spoil is kinked:  # the minimum may lie off every kink
        assert not result.success or abs(result.jac).max() < 0.1 * factor, result
    else:
        assert not result.success or abs(result.x - centre).max() < 0.05, result


@pytest.mark.parametrize(("dtype", "most"), [("float64", 2), ("float32", 11)])
def test_a_biased_gradient_of_two_variables_seldom_passes(dtype, most):
    """A step may land so near its zero that the steps after it hardly change f.

    Of 1500 seeds, 0.2% pass in float64 and 3.4% in float32.
    """
    successes = 0
    for seed in range(150):
        function, x0, _ = bowl(seed, 2, dtype)
        objective = biased(function, 2, np.random.default_rng(seed))
        successes += minimize(scaled(objective, 10.0 ** (seed % 7)), x0, jac=True).success
    assert successes <= most


@pytest.mark.parametrize("bias", [-1.0, 1.0])
def test_the_zero_of_a_wrong_gradient_is_no_success_even_if_f_falls_all_the_way(bias):
    result = minimize(lambda x: (x @ x, 2 * x + bias), np.full(4, 3.0), jac=True)
    assert result.status is Status.BAD_GRADIENT


@pytest.mark.parametrize(("n", "dtype"), [(10**4, "float32"), (4 * 10**6, "float64")])
def test_a_mean_loss(n, dtype):
    t = np.random.default_rng(0).random(n).astype(dtype)
    result = minimize(lambda x: (np.mean((x - t) ** 2), 2 * (x - t) / n), 0 * t, jac=True)
    assert result.success
    assert "of the first max|g|" in result.message
    assert_allclose(result.x, t, atol=1e-4)


def test_torchs_mse_loss(solve):
    image = torch.rand(3, 64, 64, generator=torch.Generator().manual_seed(0))
    result = solve(lambda x: torch.nn.functional.mse_loss(x, image), 0 * image, jac=None)
    assert result.success
    assert_allclose(result.x, image, atol=1e-3)


def test_float32_on_a_fine_grid():
    problem = problems.get("torsion", 10**6, dtype="float32")
    result = minimize(problem, problem.x0, jac=True)
    assert result.success
    assert result.fun == pytest.approx(-0.4393, abs=1e-3)


def prices(seed, scatter=2e4):
    random = np.random.default_rng(seed)
    design = np.column_stack([np.ones(100), random.uniform(50, 250, 100)])
    paid = design @ [2e5, 2e3] + scatter * random.normal(size=100)

    def objective(p):
        residual = design @ p - paid
        return residual @ residual, 2 * residual @ design

    return objective, np.linalg.lstsq(design, paid)[0]


@pytest.mark.parametrize("scatter", [2e4, 1e-3])
@pytest.mark.parametrize("seed", range(5))
def test_a_fit_in_dollars(seed, scatter):
    objective, best = prices(seed, scatter)
    for start in ([0, 0], best):
        result = minimize(objective, start, jac=True)
        assert result.success, result
        assert_allclose(result.x, best, rtol=1e-11)
        assert result.nfev < 60
    assert minimize(objective, [0, 0], jac=True, gtol=1e-30).status is Status.STALLED


def smoothing(n=10**5):
    t = np.random.default_rng(0).uniform(0, 255, n).astype("float32")

    def objective(x):
        steps = np.diff(x)
        g = x - t - 10 * np.diff(steps, prepend=np.float32(0), append=np.float32(0))
        return np.sum((x - t) ** 2) / 2 + 5 * np.sum(steps**2), g

    return objective, 0 * t


def test_float32_pixels():
    objective, x0 = smoothing()
    result = minimize(objective, x0, jac=True)
    assert result.success
    assert "precision limit of float32" in result.message
    assert result.nfev < 100


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    "name", ["torsion", "design", "bdqrtic", "raydan1", "hager", "tridiagonal2"]
)
def test_a_run_ends_soon_after_it_reaches_the_precision_limit(name, dtype):
    problem = problems.get(name, 900, dtype=dtype)
    objective = Logged(problem)
    result = minimize(objective, problem.x0, jac=True, gtol=0)
    sizes = np.array([abs(g).max() for _, _, g in objective.calls])
    assert sizes.min() < 300 * np.finfo(dtype).eps * max(1, sizes[0])
    assert result.nfev - np.argmax(sizes <= 2 * sizes.min()) <= 40


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("name", ["torsion", "design", "bdqrtic", "raydan1", "rosenbrock", "qf2"])
def test_a_start_at_the_solution_ends_at_once(name, dtype):
    problem = problems.get(name, 400, dtype=dtype)
    first = minimize(problem, problem.x0, jac=True)
    again = minimize(problem, first.x, jac=True)
    assert first.success, first
    assert again.success, again
    assert again.nfev <= (15 if "gtol" in first.message else 60), again


@pytest.mark.parametrize("n", range(380, 480, 20))
def test_a_solved_start_is_seen_between_steep_walls(n):
    problem = problems.get("bdqrtic", n, dtype="float32")
    again = minimize(problem, minimize(problem, problem.x0, jac=True).x, jac=True)
    assert (again.success, again.nfev <= 15) == (True, True), again


def test_a_named_tolerance_is_literal_and_the_message_says_which_test_held():
    small = scaled(quadratic, 1e-9)
    for keywords in ({"gtol": 1e-6}, {"tol": 1e-6}, {"options": {"gtol": 1e-6}}):
        result = minimize(small, np.zeros(5), jac=True, **keywords)
        assert (result.success, result.nfev, "(gtol 1.00e-06)" in result.message) == (True, 1, True)
    assert "by grtol" in minimize(small, np.zeros(5), jac=True, grtol=1e-3).message
    assert "default gtol" in minimize(rosen, np.zeros(5), jac=rosen_der).message
    assert "at x0" in minimize(scaled(quadratic, 1, 5), np.full(5, 1 + 1e-8), jac=True).message


@pytest.mark.parametrize("maxiter", [None, 3, 10])
@pytest.mark.parametrize(("first", "second", "grtol"), [(1e6, 1, 1e-6), (1, 1e-9, None)])
def test_a_checkpoint_of_another_objective_lends_no_tolerance(
    solve, tmp_path, first, second, grtol, maxiter
):
    def towards(t, c, **keywords):
        weights = c * np.arange(1, 51)
        return solve(
            lambda x: (weights @ (x - t) ** 2, 2 * weights * (x - t)),
            np.zeros(50),
            grtol=grtol,
            checkpoint=tmp_path / "run.npz",
            **keywords,
        )

    towards(1, first, maxiter=maxiter)
    result = towards(2, second)
    assert result.success
    assert_allclose(result.x, 2, atol=1e-2)


@pytest.mark.parametrize("keywords", [{}, {"gtol": 1e-6}])
@pytest.mark.parametrize("seed", range(5))
def test_a_new_batch_at_each_call_is_named(solve, seed, keywords):
    random = np.random.default_rng(seed)

    def objective(w):
        batch = random.normal(size=(32, 5))
        residual = batch @ (w - 1) + random.normal(size=32)
        return residual @ residual / 32, residual @ batch / 16

    result = solve(objective, np.zeros(5), **keywords)
    assert not result.success
    assert "differs between calls" in result.message
