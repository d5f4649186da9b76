"""`res.aux` is what the objective returned at `res.x`."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import torch
from numpy.testing import assert_array_equal

from scalcg_xp import minimize, scipy_method
from tests.objectives import WEIGHTS, cosh_sum, quadratic

X0 = np.full(5, 0.7)


class Opaque:
    """Anything that reads it fails."""

    def __init__(self, x):
        self.x = x.copy()

    def _read(self, *args):
        pytest.fail("aux was read")

    __array__ = __bool__ = __eq__ = __repr__ = __reduce_ex__ = _read
    __hash__ = None


def wrong(x):
    return quadratic(x)[0], -quadratic(x)[1]


def kinked(x):
    return abs(x - 0.3).sum(), np.sign(x - 0.3)


@pytest.mark.parametrize("function", [quadratic, cosh_sum, wrong, kinked])
@pytest.mark.parametrize("jac", [True, "function", None])
def test_however_the_run_ends(function, jac, tmp_path):
    def fun(x):
        f, g = function(x)
        return ((f, Opaque(x)), g) if jac is True else (f, Opaque(x))

    keywords = {"jac": (lambda x: function(x)[1]) if jac == "function" else jac, "has_aux": True}
    calls = 1 if jac else 11
    for limits in (
        {"maxiter": 0},
        {"maxiter": 2},
        {"maxfev": 4 * calls},
        {"maxfev": 300},
        {"maxfev": 300, "gtol": 0},
    ):
        result = minimize(fun, X0, **keywords, **limits)
        assert_array_equal(result.aux.x, result.x)
    assert "aux: a Opaque" in repr(result)
    for maxiter in (3, 3, 20):
        result = minimize(fun, X0, **keywords, maxiter=maxiter, checkpoint=tmp_path / "run.npz")
        assert_array_equal(result.aux.x, result.x)


def loss(x):
    return (((x - 1) ** 2).sum() + x[0] ** 4), {"twice": 2 * x}


@pytest.mark.parametrize(
    ("xp", "fun", "jac"),
    [
        (torch, loss, None),
        (jnp, loss, None),
        (jnp, jax.jit(loss), None),
        (jnp, jax.jit(jax.value_and_grad(loss, has_aux=True)), True),
        (jnp, loss, jax.grad(loss, has_aux=True)),
    ],
)
def test_with_autodiff_and_trees(xp, fun, jac):
    result = minimize(fun, xp.zeros(3), jac=jac, has_aux=True)
    assert result.success
    assert (result.aux["twice"] == 2 * result.x).all()
    if jac is None:
        result = minimize(lambda p: fun(p["w"]), {"w": xp.zeros(3)}, has_aux=True)
        assert (result.aux["twice"] == 2 * result.x["w"]).all()


def test_callbacks_get_that_of_the_latest_evaluation():
    calls, seen = [], []

    def fun(x):
        calls.append(None)
        return (quadratic(x)[0], len(calls)), quadratic(x)[1]

    def callback(intermediate_result):
        seen.append((intermediate_result.aux, intermediate_result["nfev"]))

    keywords = {"jac": True, "callback": callback, "options": {"has_aux": True}}
    result = scipy.optimize.minimize(fun, X0, method=scipy_method, **keywords)
    assert [aux for aux, _ in seen] == [nfev for _, nfev in seen] != []
    assert pickle.loads(pickle.dumps(result)).aux == result.aux <= len(calls)


@pytest.mark.parametrize("xp", [np, torch, jnp])
def test_a_mismatch_names_has_aux(xp):
    for fun, keywords in (
        (loss, {}),
        (loss, {"jac": True}),
        (lambda x: (loss(x), x), {"jac": True}),
        (lambda x: loss(x)[0], {"has_aux": True}),
        (lambda x: (loss(x)[0], x), {"jac": True, "has_aux": True}),
    ):
        with pytest.raises(TypeError, match="has_aux"):
            minimize(fun, xp.asarray(WEIGHTS), **keywords)
