import warnings

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.datasets import load_diabetes
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, WhiteKernel
from sklearn.linear_model import HuberRegressor, Ridge

from scalcg_xp import Bounds, State, check_gradient, minimize, problems, scipy_method
from scalcg_xp._algorithm import METHODS
from scalcg_xp._basics.arrays import to_host
from scalcg_xp._frontends.cli import main
from tests.objectives import WEIGHTS, Logged, cosh_sum, quadratic

ZEROS = np.zeros(5)


def fenced(objective, lower, upper):
    def inside_only(x):
        values = to_host(x).astype(float)
        assert np.all((lower <= values) & (values <= upper)), values
        return objective(x)

    return inside_only


def boxed_quadratic(seed, n, shape):
    random = np.random.default_rng(seed)
    rotation = np.linalg.qr(random.normal(size=(n, n)))[0]
    signs = {"convex": 1, "concave": -1, "saddle": random.choice([-1, 1], n)}[shape]
    hessian, b = rotation * signs * np.logspace(0, 2, n) @ rotation.T, 9 * random.normal(size=n)
    lower = random.normal(size=n) - 1
    upper = lower + random.choice([0, 1e-3, 1, 3, 3], n)
    if shape == "convex":
        lower[random.random(n) < 0.2], upper[random.random(n) < 0.2] = -np.inf, np.inf

    def objective(x):
        return x @ (hessian @ x / 2 + b), hessian @ x + b

    return fenced(objective, lower, upper), random.normal(size=n), lower, upper


@pytest.mark.xdist_group("fused")
@settings(max_examples=600)
@given(
    seed=st.integers(0, 10**6),
    n=st.integers(1, 25),
    shape=st.sampled_from(["convex", "concave", "saddle"]),
    kernels=st.sampled_from(["portable", "fused"]),
    variant=st.sampled_from(["plain", "x_scale", "precond", "float32", "memory=0", *METHODS]),
)
def test_random_quadratics_end_at_kkt_points(seed, n, shape, kernels, variant):
    function, x0, lower, upper = boxed_quadratic(seed, n, shape)
    sizes = np.logspace(-0.5, 0.5, n)
    keywords = {
        "plain": {},
        "x_scale": {"x_scale": sizes},
        "precond": {"precond": lambda v: sizes * v + v.mean()},
        "float32": {"dtype": "float32", "gtol": 1e-3},
        "memory=0": {"memory": 0},
    }.get(variant, {"method": variant, "gtol": 1e-4})
    if variant == "float32":  # a fixed variable needs a float32 to sit on
        fixed = lower == upper
        lower[fixed] = upper[fixed] = lower[fixed].astype(np.float32)
    objective, gtol = Logged(function), keywords.setdefault("gtol", 1e-8)
    bounds = Bounds(lower, upper)
    result = minimize(objective, x0, jac=True, bounds=bounds, kernels=kernels, **keywords)
    objective.assert_honest(result)
    assert result.success, result
    x = result.x.astype(float)
    assert abs(x - np.clip(x - result.jac, lower, upper)).max() <= gtol * 1.01


def test_a_concave_problem_goes_straight_to_a_corner(solve):
    x0 = np.random.default_rng(0).uniform(-1, 2, 1000)
    result = solve(lambda x: (-x @ x, -2 * x), x0, bounds=Bounds(-1, 2))
    assert result.success
    assert result.nfev < 30
    assert_array_equal(result.x, np.where(x0 > 0, 2, -1))
    assert_array_equal(result.jac, -2 * result.x)


@pytest.mark.parametrize("kernels", ["portable", "fused"])
@pytest.mark.parametrize(
    ("name", "minimum", "held"),
    [("bounded-torsion", -0.4183910267, 2984), ("bounded-bearing", -0.1805743697, 3232)],
)
def test_minpack2s_bounded_problems(name, minimum, held, kernels):
    p = problems.get(name)
    result = minimize(p, p.x0, jac=True, bounds=p.bounds, gtol=1e-9, kernels=kernels)
    assert result.fun == pytest.approx(minimum, abs=1e-10)
    assert np.sum((result.x == p.bounds.lower) | (result.x == p.bounds.upper)) == held


def test_the_command_solves_them(capsys):
    assert main(["solve", "bounded-torsion"]) == main(["list", "bounded"]) == 0
    output = capsys.readouterr().out
    assert "-0.41839" in output
    assert float(output.partition("max|g|")[2].split()[0]) <= 1e-6
    assert "bounded-bearing" in output


def test_on_every_backend_in_any_shape(site):
    xp, target = site.xp, np.arange(6.0).reshape(2, 3) - 2
    for dtype in site.dtypes:
        centre, upper = site.array(target, dtype), np.array([0.5, 1.5, 2.5])

        def objective(x, centre=centre):
            return xp.sum(xp.cosh(x - centre)), xp.sinh(x - centre)

        for side in (upper, site.array(upper), torch.tensor(upper), jnp.asarray(upper)):
            x0 = site.array(np.full((2, 3), 9), dtype)
            result = site.minimize(fenced(objective, -1.25, upper), x0, bounds=Bounds(-1.25, side))
            assert result.success
            assert_allclose(to_host(result.x), target.clip(-1.25, upper), atol=1e-3)
            assert to_host(result.x)[0, 0] == -1.25


@pytest.mark.parametrize(
    "bounds",
    [
        [(None, 0.5)] * 5,
        [(-np.inf, np.array([0.5]))] * 5,
        [(None, 0.5)],
        np.array([[-9, 0.5]] * 5),
        np.array([[None, 0.5]] * 5),
        torch.tensor([[-9, 0.5]] * 5),
        scipy.optimize.Bounds(ub=0.5),
        scipy.optimize.Bounds([-9] * 5, [0.5] * 5, keep_feasible=True),
        scipy.optimize.Bounds(None, 0.5),
        Bounds(upper=[0.5] * 5),
        Bounds([None, 0, 0, 0, 0], np.float32(0.5)),
    ],
)
def test_every_form(bounds):
    assert_array_equal(minimize(quadratic, ZEROS, jac=True, bounds=bounds).x, 0.5)
    result = scipy.optimize.minimize(quadratic, ZEROS, jac=True, bounds=bounds, method=scipy_method)
    assert_array_equal(result.x, 0.5)


def test_a_bare_sequence_is_read_as_scipy_reads_it():
    def solved(x0, bounds):
        return minimize(lambda x: (-x.sum(), -np.ones_like(x)), x0, jac=True, bounds=bounds).x

    assert_array_equal(solved([0, 0], ([0, 1], [2, 3])), [1, 3])
    assert_array_equal(solved([0, 0], zip([0, 1], [2, 3], strict=True)), [2, 3])
    assert_array_equal(solved(np.zeros((2, 2)), [(0, k) for k in range(4)]), [[0, 1], [2, 3]])


@pytest.mark.parametrize(
    "bounds", [[(None, None)] * 5, Bounds(), Bounds(-np.inf, [np.inf] * 5), []]
)
def test_bounds_that_bound_nothing_change_nothing(solve, bounds):
    assert_array_equal(solve(cosh_sum, ZEROS + 1, bounds=bounds).x, solve(cosh_sum, ZEROS + 1).x)


def test_a_constant_side_takes_no_vector():
    from scalcg_xp._input import box_for, prepare

    assert box_for([(0, None)] * 5, prepare(ZEROS)[0]) == (0.0, np.inf)


@pytest.mark.parametrize(
    ("bounds", "kind", "message"),
    [
        ([(0, 1), (0, 1), (3, 2), (0, 1), (5, 4)], ValueError, r"x\[2\] are \(3.0, 2.0\).*Swap"),
        (Bounds(0, [1, np.nan, 1, 1, 1]), ValueError, r"x\[1\] are \(0.0, nan\).*None or inf"),
        (Bounds(np.inf), ValueError, r"x\[0\] are \(inf, inf\)"),
        ([(0, 1)] * 4, ValueError, r"5 variables, so entry 4"),
        (np.zeros((2, 5)), ValueError, r"shape \(2, 5\)"),
        ((0, 1), ValueError, r"bounds\[0\] is 0.*Bounds\(lower, upper\)"),
        ([(0, 1), (0, "a")], ValueError, r"bounds\[1\]"),
        (Bounds([0, 0]), ValueError, r"lower bound has shape \(2,\)"),
        (Bounds(upper=1j), TypeError, "must be real"),
        (Bounds("low"), TypeError, "array of numbers"),
        (5, TypeError, "bounds must be"),
    ],
)
def test_bad_bounds_are_named(bounds, kind, message):
    with pytest.raises(kind, match=message):
        minimize(lambda x: pytest.fail("it was called"), ZEROS, bounds=bounds)


def test_complex_variables_take_no_bounds():
    with pytest.raises(TypeError, match="Complex variables have no order"):
        minimize(lambda x: pytest.fail("it was called"), [1j], bounds=[(0, 1)])


def test_float32_is_rounded_into_the_box(solve):
    objective = fenced(lambda x: (x[0] - x[1], np.array([1.0, -1.0])), 0.7, 1.1)
    result = solve(objective, np.float32([1, 1]), bounds=Bounds(0.7, 1.1))
    assert result.success
    assert_allclose(result.x, [0.7, 1.1], rtol=2e-7)


@pytest.mark.parametrize("xp", [np, torch, jnp], ids=["differences", "torch", "jax"])
def test_without_jac(solve, xp):
    lower, upper = np.array([0, 2, 0.25, -5, 1 - 1e-7]), np.array([0.5, 3, 0.25, 5, 9])

    def value(x):
        assert bool(((xp.asarray(lower) <= x) & (x <= xp.asarray(upper))).all())
        return (xp.asarray(WEIGHTS) * (x - 1) ** 2).sum()

    result = solve(value, xp.asarray(ZEROS), jac=None, bounds=Bounds(lower, upper))
    assert result.success
    assert_allclose(result.x, [0.5, 2, 0.25, 1, 1], atol=1e-5)


def test_check_gradient_stays_inside():
    lower, upper = np.array([0, 0, 1, 0, -1]), np.array([1e-4, 9, 1, np.inf, 0])
    bounds = Bounds(lower, upper)
    assert check_gradient(fenced(cosh_sum, lower, upper), ZEROS, bounds=bounds)
    wrong = fenced(lambda x: (cosh_sum(x)[0], 2 * cosh_sum(x)[1]), lower, upper)
    assert not check_gradient(wrong, ZEROS, bounds=bounds)


def test_history_and_callbacks_show_the_projected_gradient(solve):
    result = solve(quadratic, ZEROS, bounds=Bounds(upper=0.5), history=True)
    assert result.history["gmax"][[0, -1]].tolist() == [0.5, 0]
    assert_array_equal(result.jac, -WEIGHTS / 2)


def test_all_variables_fixed(solve):
    result = solve(quadratic, ZEROS, bounds=Bounds(WEIGHTS, WEIGHTS))
    assert (result.success, result.nfev) == (True, 1)
    assert_array_equal(result.x, WEIGHTS)


def test_resuming_is_exact(solve, tmp_path):
    p = problems.get("bounded-torsion", 900)
    solve(p, p.x0, bounds=p.bounds, maxiter=15, checkpoint=tmp_path / "run.npz")
    resumed = solve(p, p.x0, bounds=p.bounds, checkpoint=tmp_path / "run.npz")
    assert_array_equal(resumed.x, solve(p, p.x0, bounds=p.bounds).x)


@pytest.mark.parametrize("cut", [3, 8, None])
@pytest.mark.parametrize("second", [(0.05, 0.1), (-np.inf, np.inf), (0.0, 0.25)])
def test_resuming_under_other_bounds(solve, second, cut, tmp_path):
    p, path = problems.get("torsion", 100), tmp_path / "run.npz"
    solve(p, p.x0, bounds=Bounds(0, 0.2), maxiter=cut, checkpoint=path)
    objective, bounds = fenced(p, *second), Bounds(*second)
    stopped = solve(objective, p.x0, bounds=bounds, state=path, maxiter=State.load(path).nit)
    assert stopped.fun == objective(stopped.x)[0]
    result = solve(objective, p.x0, bounds=bounds, checkpoint=path)
    assert result.success
    assert_allclose(result.x, solve(p, p.x0, bounds=bounds).x, atol=1e-4)


MODELS = [
    HuberRegressor(),
    Ridge(positive=True),
    GaussianProcessRegressor(1.0 * RBF() + WhiteKernel(), normalize_y=True),
]


@pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)
def test_scikit_learn_fits_through_scipy_method(model, monkeypatch):
    features, target = (values[:200] for values in load_diabetes(return_X_y=True))
    scipys, results = scipy.optimize.minimize, []

    def fitted(method):
        def redirected(*args, **keywords):
            results.append(scipys(*args, **keywords | {"method": method}))
            return results[-1]

        monkeypatch.setattr(scipy.optimize, "minimize", redirected)
        return clone(model).fit(features, target).predict(features)

    ours = fitted(scipy_method)
    with warnings.catch_warnings(action="ignore"):
        theirs = fitted("L-BFGS-B")
    assert "nrestart" in results[0]
    assert results[0].fun <= results[1].fun + 1e-9 * abs(results[1].fun)
    assert_allclose(ours, theirs, rtol=1e-2)
