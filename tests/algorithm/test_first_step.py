"""A run stays in the basin of its start, in any units."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

from scalcg_xp import Bounds, minimize
from tests.objectives import Logged, cosh_sum, quadratic


def wells(period, centre, offset=0.0):
    """A well at each multiple of the period. Those below the `centre`-th are deeper than it."""

    def objective(x):
        u = x / period
        f = np.sum((u - centre + 3) ** 2 / 10 + 10 * (1 - np.cos(2 * np.pi * u)))
        return f + offset, ((u - centre + 3) / 5 + 20 * np.pi * np.sin(2 * np.pi * u)) / period

    return objective


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("period", [1e-7, 0.3, 1, 1e5])
@pytest.mark.parametrize("n", [1, 10, 1000])
def test_a_run_ends_in_the_well_that_it_started_in(n, period, dtype):
    # At 0.25 the curvature is zero, and beyond it is negative.
    starts = 0.2, 0.25, 0.4, -0.45
    for start, (centre, offset) in itertools.product(starts, [(3, 0), (0, 1e4), (30, 0)]):
        x0 = np.full(n, (centre + start) * period, dtype)
        result = minimize(wells(period, centre, offset), x0, jac=True)
        assert result.success, result
        assert_allclose(result.x / period, centre, atol=0.02)


@pytest.mark.parametrize(
    "keywords",
    [{"jac": None}, {"bounds": Bounds(0, 9)}, {"x_scale": 10}, {"precond": lambda v: v}],
    ids=lambda keywords: next(iter(keywords)),
)
def test_no_option_changes_that(keywords):
    both = wells(1, 3)
    objective = (lambda x: both(x)[0]) if "jac" in keywords else both
    result = minimize(objective, np.full(10, 3.2), **{"jac": True} | keywords)
    assert_allclose(result.x, 3, atol=0.02)


@pytest.mark.parametrize("start", [0.0, 0.7])
@pytest.mark.parametrize(("unit", "factor"), [(2.0**-30, 1), (2.0**20, 2.0**-40)])
def test_other_units_give_the_same_points(start, unit, factor):
    def points(unit, factor):
        def objective(x):
            f, g = cosh_sum(x / unit - 0.2)
            return factor * f, factor * g / unit

        logged = Logged(objective)
        minimize(logged, np.full(5, start * unit), jac=True, gtol=0, maxiter=5)
        return [x / unit for x, _, _ in logged.calls]

    assert_allclose(points(unit, factor), points(1, 1), rtol=1e-9)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_a_start_where_x_and_f_are_both_zero(unit):
    def objective(x):
        f, g = quadratic(x / unit)
        return f - 7.5, g / unit

    result = minimize(objective, np.zeros(5), jac=True, grtol=1e-8)
    assert_allclose(result.x, unit, rtol=1e-6)
    assert result.nfev < 25


def test_the_papers_method_first_tries_a_step_of_length_one():
    objective = Logged(quadratic)
    minimize(objective, np.full(5, 40.0), jac=True, method="scalcg", maxiter=1)
    assert np.linalg.norm(objective.calls[1][0] - 40) == pytest.approx(1)
