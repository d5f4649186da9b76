"""No step, slide or trial moves a variable further than `max_step`."""

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from scalcg_xp import Bounds, minimize, scipy_method
from scalcg_xp._algorithm import METHODS
from scalcg_xp._basics.arrays import to_host
from tests.algorithm.test_guarantees import convex
from tests.objectives import WEIGHTS, quadratic


class Moves:
    """An objective and a callback, which record how far each point is from the current one."""

    def __init__(self, objective, x0):
        self._objective, self._x, self.trials, self.steps = objective, to_host(x0), [], []

    def _distance(self, x):
        return abs(to_host(x).astype(complex) - self._x).max()

    def __call__(self, x):
        self.trials.append(self._distance(x))
        return self._objective(x)

    def callback(self, x):
        self.steps.append(self._distance(x))
        self._x = to_host(x)

    @property
    def longest(self):
        return max(self.trials + self.steps)


@settings(max_examples=80)
@given(
    seed=st.integers(0, 10**6),
    n=st.integers(1, 8),
    max_step=st.floats(0.2, 2),
    dtype=st.sampled_from(["float64", "float32"]),
    variant=st.sampled_from(["x_scale", "precond", "bounds", "bounds", *METHODS]),
)
def test_it_holds_and_the_minimum_is_reached(seed, n, max_step, dtype, variant):
    objective, x0, centre = convex(seed, n, 1, 0)
    x0, sizes = (x0.clip(-2, 4)).astype(dtype), np.logspace(0, 0.5, n).astype(dtype)
    keywords = {
        "x_scale": {"x_scale": sizes},
        "precond": {"precond": lambda v: sizes * v},
        "bounds": {"bounds": Bounds(-2, 4)},
    }.get(variant, {"method": variant})
    moves = Moves(objective, x0)
    result = minimize(
        moves, x0, jac=True, max_step=max_step, gtol=1e-2, callback=moves.callback, **keywords
    )
    assert result.success, result
    assert moves.longest <= max_step
    assert variant == "bounds" or abs(result.x - centre).max() < 0.05


def test_on_every_backend(site):
    xp, x0, target = site.xp, site.array(np.zeros(5)), site.array(WEIGHTS)
    moves = Moves(lambda x: (xp.sum(xp.cosh(x - target)), xp.sinh(x - target)), x0)
    result = site.minimize(moves, x0, max_step=0.5, callback=moves.callback)
    assert result.success
    assert 0.4999 < moves.longest <= 0.5
    assert result.nfev < 35


def test_a_far_minimum_costs_one_evaluation_a_step():
    result = minimize(quadratic, np.full(5, 11.0), jac=True, max_step=0.1)
    assert result.success
    assert 100 <= result.nit < result.nfev < 125


def test_a_limit_that_is_never_reached_changes_nothing(solve):
    free = solve(quadratic, np.zeros(5))
    for max_step in (1e6, np.inf):
        assert_array_equal(solve(quadratic, np.zeros(5), max_step=max_step).x, free.x)


@pytest.mark.parametrize("method", ["scalcg+", "scalcg", "polak-ribiere"])
def test_resuming_is_exact(method):
    objective, x0, _ = convex(0, 6, 2, 1)
    common = {"jac": True, "method": method, "max_step": 0.3, "maxiter": 40}
    for maxfev in range(2, 30, 3):
        state = minimize(objective, x0, maxfev=maxfev, **common).state
        resumed = minimize(objective, x0, state=state, **common)
        assert_array_equal(resumed.x, minimize(objective, x0, **common).x)


def test_it_limits_the_modulus_of_a_complex_variable():
    moves = Moves(lambda z: (abs(z[0] - 3 - 3j) ** 2, 2 * (z - 3 - 3j)), np.zeros(1, complex))
    result = minimize(moves, [0j], jac=True, max_step=0.5, callback=moves.callback)
    assert_allclose(result.x, 3 + 3j)
    assert 0.49 < moves.longest <= 0.5


def test_through_scipy():
    moves = Moves(quadratic, np.zeros(5))
    keywords = {"jac": True, "callback": moves.callback, "options": {"max_step": 0.1}}
    assert scipy.optimize.minimize(moves, np.zeros(5), method=scipy_method, **keywords).success
    assert moves.longest <= 0.1


@pytest.mark.parametrize("value", [0, -1, np.nan, "far"])
def test_a_bad_value_is_named(value):
    with pytest.raises((ValueError, TypeError), match="max_step must be"):
        minimize(quadratic, np.zeros(5), jac=True, max_step=value)
