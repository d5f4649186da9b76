"""Under the default rule, a small gradient counts only once f has ceased to fall."""

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy.special import expit

from gpu_bench.workloads.fits import KINDS, Fit
from scalcg_xp import minimize
from tests.objectives import quadratic


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("kind", KINDS)
def test_random_fits_end_at_their_minimizer(kind, seed):
    fit = Fit(seed, kind)
    assert fit.verdict(fit.ours(), fit.ours(precond="identity"), fit.lbfgsb()) == "right"


@pytest.mark.parametrize("seed", [43, 57])
def test_a_slow_run_is_not_taken_for_a_level_one(seed):
    outcome = Fit(seed, "more unknowns than data").ours()
    assert outcome.success
    assert outcome.gap < 1e-5


def test_that_comparison_notices_a_run_that_stops_on_a_small_gradient():
    fits = [Fit(seed, "mean of many rows") for seed in range(1, 12, 2)]
    assert "false success" in [fit.verdict(fit.ours(grtol=1e-3), fit.lbfgsb()) for fit in fits]


def clicks(seed, items):
    random = np.random.default_rng(seed)
    shown = random.integers(items, size=20 * items)
    clicked = random.normal(-2, 1, items)[shown] > random.logistic(size=len(shown))

    def objective(x):
        scores, weights = x[0] + x[1:][shown], x[1:]
        slopes = expit(scores) - clicked
        f = np.sum(np.logaddexp(0, scores) - clicked * scores) + weights @ weights / 2
        g = np.r_[slopes.sum(), np.bincount(shown, slopes, items) + weights]
        return f / len(shown), g.astype(x.dtype) / len(shown)

    return objective, np.zeros(1 + items, np.float32)


def closely(objective, x0):
    options = {"gtol": 1e-11, "ftol": 0}
    return scipy.optimize.minimize(
        objective, x0.astype(float), jac=True, method="L-BFGS-B", options=options
    )


@pytest.mark.parametrize(
    ("method", "items"), [("scalcg", 3000), *(("scalcg+", items) for items in (300, 3000, 10000))]
)
@pytest.mark.parametrize("seed", range(3))
def test_a_mean_loss_with_an_intercept_in_float32(seed, method, items):
    objective, x0 = clicks(seed, items)
    result, best = minimize(objective, x0, (), method, True), closely(objective, x0)
    assert result.success
    assert result.fun == pytest.approx(best.fun, rel=3e-5)
    assert np.linalg.norm(result.x - best.x) < 0.02 * np.linalg.norm(best.x)


@pytest.mark.parametrize("seed", range(5))
def test_a_decomposition_of_a_tensor_in_float32(seed):
    random = np.random.default_rng(seed)
    tensor = np.einsum("ir,jr,kr->ijk", *random.random((3, 20, 4)))
    tensor += 0.05 * random.normal(size=tensor.shape)

    def objective(x):
        a, b, c = x.reshape(3, 20, 4)
        misfit = np.einsum("ir,jr,kr->ijk", a, b, c) - tensor.astype(x.dtype)
        sums = [("jr,kr->ir", b, c), ("ir,kr->jr", a, c), ("ir,jr->kr", a, b)]
        g = [np.einsum(f"ijk,{rule}", misfit, *others) for rule, *others in sums]
        return np.mean(misfit**2) / 2, np.reshape(g, x.shape) / misfit.size

    result = minimize(objective, random.random((3, 20, 4), np.float32), jac=True)
    assert result.success
    assert result.fun == pytest.approx(closely(objective, result.x.ravel()).fun, rel=3e-3)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("seed", range(10))
def test_an_exact_solution_is_confirmed_in_a_few_evaluations(solve, seed, dtype):
    x0 = np.random.default_rng(seed).normal(size=5).astype(dtype)
    result, literal = solve(quadratic, x0), solve(quadratic, x0, gtol=1e-6)
    assert result.success
    assert_allclose(result.x, 1, atol=1e-5)
    assert result.nfev <= literal.nfev + 12
