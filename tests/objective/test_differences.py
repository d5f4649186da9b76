"""Fits without a gradient."""

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import rosen

from scalcg_xp import Bounds, minimize
from tests.objectives import quadratic


def fit_of(model, t, data, start):
    """The sum of squares, its start, and its minimiser by Gauss-Newton."""

    def residual(p):
        with np.errstate(all="ignore"):
            return model(t, *p) - data

    def misfit(p):
        with np.errstate(all="ignore"):
            return np.sum(residual(p) ** 2)

    best = scipy.optimize.least_squares(residual, start, xtol=1e-15, ftol=1e-15, gtol=1e-15).x
    return misfit, np.array(start, float), best


def decay(seed):
    t, noise = np.linspace(0, 10, 200), 3 * np.random.default_rng(seed).normal(size=200)
    data = 100 * np.exp(-0.3 * t) + 10 + noise
    return fit_of(lambda t, a, b, c: a * np.exp(-b * t) + c, t, data, (50, 0.1, 0))


def saturation(seed):
    t, noise = np.linspace(0.1, 5, 30), 0.05 * np.random.default_rng(seed).normal(size=30)
    return fit_of(lambda t, top, half: top * t / (half + t), t, 2 * t / (0.7 + t) + noise, (1, 2))


def peak(seed):
    t, noise = np.linspace(-4, 4, 80), 0.05 * np.random.default_rng(seed).normal(size=80)

    def model(t, height, centre, width, floor):
        return height * np.exp(-(((t - centre) / width) ** 2)) + floor

    return fit_of(model, t, model(t, 2, 0.5, 0.8, 0.1) + noise, (1, 0, 1, 0))


def rosenbrock(seed):
    n = (2, 5, 10)[seed % 3]
    return rosen, np.random.default_rng(seed).uniform(0.5, 1.5, n), np.ones(n)


@pytest.mark.parametrize("problem", [decay, saturation, peak, rosenbrock])
def test_few_more_calls_than_scipy_to_at_least_its_accuracy(problem):
    ratios = []
    for seed in range(10):
        misfit, start, best = problem(seed)
        ours, theirs = (
            minimize(misfit, start),
            scipy.optimize.minimize(misfit, start, method="L-BFGS-B"),
        )
        assert ours.success, ours
        assert_allclose(ours.x, best, rtol=1e-5, atol=1e-6)
        assert ours.nfev < 400 or problem is rosenbrock
        ratios.append(ours.nfev / theirs.nfev)
    assert np.median(ratios) <= 2.2, ratios  # four gradients or so go to confirming the minimum


@pytest.mark.parametrize(("centre", "width"), [(2459000, 1), (1.7e9, 60), (5e-7, 1e-9), (0, 1e-6)])
@pytest.mark.parametrize("noise", [0, 0.01])
def test_a_peak_that_is_narrow_beside_the_default_step(centre, width, noise):
    t = centre + width * np.linspace(-5, 5, 101)
    data = 2 * np.exp(-(((t - centre) / width) ** 2) / 2) + noise * np.cos(np.arange(101) * 2.5)

    def misfit(p):
        return np.sum((p[1] * np.exp(-(((t - p[0]) / width) ** 2) / 2) - data) ** 2)

    result = minimize(misfit, [centre + 0.7 * width, 1])
    assert result.success, result
    assert_allclose([(result.x[0] - centre) / width, result.x[1]], [0, 2], atol=1e-3)


@pytest.mark.parametrize(
    ("options", "step"),
    [({"eps": 1e-16}, 1e-16), ({"finite_diff_rel_step": [1e-6]}, 2e-15), ({}, None)],
)
def test_a_decay_time_in_seconds(options, step):
    t, points = np.linspace(0, 5e-9, 50), []

    def misfit(p):
        points.append(p[0])
        with np.errstate(all="ignore"):
            return np.sum((np.exp(-t / p[0]) - np.exp(-t / 1e-9)) ** 2)

    for start in (2e-9, *np.linspace(1.5e-9, 2.5e-9, 40)):
        result = minimize(misfit, [start], options=options)
        assert result.success, result
        assert_allclose(result.x, 1e-9, rtol=1e-5)
    assert step is None or points[1] - points[0] == pytest.approx(step, rel=1e-6, abs=0)


@pytest.mark.parametrize("factor", [1e-12, 1e-5, 1, 1e7, 1e12])
@pytest.mark.parametrize("offset", [0, 3])
def test_any_units_of_f(factor, offset):
    result = minimize(lambda x: factor * (quadratic(x)[0] + offset), np.zeros(5))
    assert result.success, result
    assert_allclose(result.x, 1, atol=1e-3)


def test_a_constant_is_at_its_minimum_everywhere():
    result = minimize(lambda x: 3.0, np.zeros(3))
    assert (result.success, result.nit) == (True, 0)


def test_a_minimum_next_to_a_bound_is_found_accurately():
    result = minimize(lambda x: np.cosh(30 * (x[0] - 1e-7)), [0.1], bounds=Bounds(0, 1))
    assert result.success
    assert_allclose(result.x, 1e-7, atol=2e-9)


@pytest.mark.parametrize("cut", [1, 6, 15])
def test_resuming_is_exact(cut, tmp_path):
    misfit, start, _ = decay(0)
    minimize(misfit, start, maxiter=cut, checkpoint=tmp_path / "run.npz")
    assert_array_equal(
        minimize(misfit, start, state=tmp_path / "run.npz").x, minimize(misfit, start).x
    )
