"""A constraint that the caller keeps through the gradient is not broken by a learned metric."""

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

from scalcg_xp import Bounds, minimize
from scalcg_xp._basics.arrays import to_host

N = 240


def projected(project, seed, shape=(N,), dtype="float64"):
    random = np.random.default_rng(seed)
    weights = random.permutation(np.linspace(1, 100, N)).reshape(shape).astype(dtype)
    target = random.normal(size=shape).astype(dtype)

    def objective(x):
        with np.errstate(all="ignore"):
            return np.sum(weights * np.cosh(x - target)), project(weights * np.sinh(x - target))

    return objective, np.zeros(shape, dtype)


def centred(g, axis=None):
    return g - g.mean(axis, keepdims=True)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("dtype", "drift"), [("float64", 1e-11), ("float32", 1e-3)])
@pytest.mark.parametrize(
    "options",
    [{}, {"x_scale": np.linspace(1, 3, N)}, {"bounds": Bounds(-50, 50)}, {"max_step": 0.5}],
    ids=lambda options: "".join(options),
)
def test_a_sum_is_kept(options, dtype, drift, seed, solve):
    objective, x0 = projected(centred, seed, dtype=dtype)
    if solve.keywords["method"] == "scalcg":
        options = {}  # its x_scale is the caller's own metric
    result = solve(objective, x0, **options)
    peer = scipy.optimize.minimize(objective, x0, jac=True, method="L-BFGS-B")
    assert result.success
    assert abs(result.x.sum()) < drift
    assert result.fun == pytest.approx(peer.fun, rel=1e-5)


@pytest.mark.parametrize(
    ("shape", "axis", "given"),
    [
        ((80, 3), 0, (80, 3)),
        ((80, 3), 1, (80, 3)),
        ((80, 3), 0, (N,)),
        ((4, 6, 10), (1, 2), (4, 6, 10)),
    ],
)
def test_sums_along_axes_are_kept(shape, axis, given):
    objective, x0 = projected(lambda g: centred(g.reshape(shape), axis).reshape(given), 0, given)
    result = minimize(objective, x0, jac=True)
    assert (result.success, result.npairs > 10) == (True, True)
    assert_allclose(result.x.reshape(shape).sum(axis), 0, atol=1e-11)


@pytest.mark.parametrize("part", [slice(None), slice(100), slice(100, None)])
def test_the_sum_of_a_tree_or_of_a_leaf_is_kept(part):
    def project(g):
        g[part] = centred(g[part])
        return g

    flat, x0 = projected(project, 0)

    def objective(x):
        f, g = flat(np.append(x["a"], x["b"]))
        return f, {"a": g[:100], "b": g[100:]}

    x = minimize(objective, {"a": x0[:100], "b": x0[100:]}, jac=True).x
    assert abs(np.append(x["a"], x["b"])[part].sum()) < 1e-11


def test_frozen_entries_take_no_part_in_the_sum(site):
    def project(g):
        return np.append(np.zeros(40), centred(g[40:]))

    on_host, x0 = projected(project, 0)

    def objective(x):
        f, g = on_host(to_host(x).astype(float))
        return float(f), site.array(g)

    x = to_host(site.minimize(objective, site.array(x0), maxiter=25).x)
    assert_array_equal(x[:40], 0)
    assert abs(x.sum()) < 3e3 * np.finfo(x.dtype).eps


@pytest.mark.parametrize("seed", range(3))
def test_a_sum_that_only_the_first_gradient_keeps_is_let_go(seed):
    free, x0 = projected(lambda g: g, seed)
    mean = free(x0)[1].mean()

    def tilted(x):
        f, g = free(x)
        return f - mean * x.sum(), g - mean

    result = minimize(tilted, x0, jac=True, gtol=1e-6)
    assert result.success
    assert result.nfev <= 1.1 * minimize(tilted, x0 + 1e-3, jac=True, gtol=1e-6).nfev + 2


def test_it_resumes_to_the_bit():
    objective, x0 = projected(centred, 0)
    state = minimize(objective, x0, jac=True, maxiter=14).state
    resumed = minimize(objective, x0, jac=True, state=state)
    assert_array_equal(resumed.x, minimize(objective, x0, jac=True).x)
