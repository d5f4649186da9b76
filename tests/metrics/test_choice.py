"""Naming a metric, and replacing one in mid-run."""

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

from scalcg_xp import minimize, scipy_method
from scalcg_xp._metrics import METRICS
from scalcg_xp._vectors import Metric
from tests.objectives import WEIGHTS, cosh_sum

START = np.linspace(1.0, 2.0, WEIGHTS.size)


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({}, "diagonal"),
        ({"precond": "auto"}, "diagonal"),
        ({"precond": "Diagonal"}, "diagonal"),
        ({"precond": "identity"}, "identity"),
        ({"precond": lambda v: v / WEIGHTS}, "caller"),
        ({"memory": "full"}, "full"),
        ({"theta": "spectral"}, "identity"),
        ({"method": "scalcg"}, "identity"),
        ({"method": "scalcg", "precond": "identity"}, "identity"),
    ],
)
def test_the_result_names_its_metric(options, name):
    result = minimize(cosh_sum, START, jac=True, **options)
    assert (result.success, result.precond) == (True, name)


def test_scipy_passes_the_name_on():
    options = {"precond": "identity"}
    result = scipy.optimize.minimize(
        cosh_sum, START, jac=True, method=scipy_method, options=options
    )
    assert result.precond == "identity"
    assert_array_equal(result.x, minimize(cosh_sum, START, jac=True, **options).x)


def test_the_identity_stays_in_the_span_of_the_gradients():
    """So an underdetermined fit ends at the solution of least norm."""
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(30, 80)) * np.geomspace(1, 30, 80), rng.normal(size=30)

    def fit(x):
        return np.sum(np.cosh(a @ x - b)), a.T @ np.sinh(a @ x - b)

    def distance(precond):
        found = minimize(fit, np.zeros(80), jac=True, gtol=1e-10, precond=precond).x
        return np.abs(found - np.linalg.pinv(a) @ b).max()

    assert distance("identity") < 1e-9 < 1e-5 < distance("diagonal")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"precond": "diagonl"}, "'diagonal'"),
        ({"precond": "diagonal", "method": "scalcg"}, "needs the memory"),
        ({"precond": "diagonal", "theta": "spectral"}, "leave one"),
        ({"precond": "diagonal", "memory": "full"}, "leave one"),
    ],
)
def test_a_name_that_cannot_be_used(options, words):
    with pytest.raises(ValueError, match=words):
        minimize(cosh_sum, START, jac=True, **options)


@pytest.mark.parametrize("kernels", ["portable", "fused"])
def test_a_metric_may_change_in_mid_run_and_keep_the_pairs(kernels, monkeypatch):
    factors = WEIGHTS**-0.5

    class Changing(Metric):
        steps = 0

        def observe(self, move):
            self.steps += 1
            self.is_due = self.steps == 8

        def refit(self, pairs, total):
            self.is_due, self.gives_mg = False, True
            self.apply = lambda g: factors * g
            return self.take_over(None, pairs)

    def state(**options):
        limits = {"maxiter": 7, "precond": "identity", "kernels": kernels}
        return minimize(cosh_sum, 2 * START, jac=True, **limits | options).state

    before = state()
    monkeypatch.setitem(METRICS, "identity", Changing)
    after, count = state(), before._header.iterate.pairs
    ys = np.array([before._vectors[f"y{k}"] for k in range(count)])
    assert after._header.iterate.pairs == count > 2
    assert_allclose([after._vectors[f"y{k}"] for k in range(count)], factors * ys)
    assert_allclose(after._header.iterate.memory.yy, (factors * ys) @ ys.T, atol=1e-12)
    assert minimize(cosh_sum, 2 * START, jac=True, precond="identity", kernels=kernels).success
