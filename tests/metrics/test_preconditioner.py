import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.fft import dstn

from scalcg_xp import minimize, problems
from scalcg_xp._basics.arrays import to_host
from tests.objectives import WEIGHTS, cosh_sum, quadratic, scaled


def poisson_solver(side):
    along = 4 * np.sin(np.pi / 2 * np.arange(1, side + 1) / (side + 1)) ** 2

    def solve(v):
        modes = dstn(v.reshape(side, side), 1, norm="ortho") / np.add.outer(along, along)
        return dstn(modes, 1, norm="ortho").ravel()

    return solve


@pytest.mark.parametrize("kernels", ["portable", "fused"])
@pytest.mark.parametrize("side", [60, 240])
@pytest.mark.parametrize(("name", "most"), [("combustion", 8), ("design", 100)])
def test_a_poisson_solver_makes_the_grid_size_irrelevant(name, most, side, kernels):
    problem, precond = problems.get(name, side**2), poisson_solver(side)
    result = minimize(problem, problem.x0, jac=True, gtol=1e-6, precond=precond, kernels=kernels)
    assert result.success
    assert result.nfev <= most


def test_once_per_evaluation_in_the_form_of_x_on_every_backend(site):
    xp, calls = site.xp, []
    weights = site.array(np.logspace(0, 3, 6).reshape(2, 3))

    def precond(v):
        calls.append((type(v), tuple(v.shape)))
        return v / weights

    def objective(x):
        return xp.sum(weights * xp.cosh(x)), weights * xp.sinh(x)

    result = site.minimize(objective, site.array(np.ones((2, 3))), precond=precond)
    assert_allclose(to_host(result.x), 0, atol=1e-3)
    assert calls == [(type(weights), (2, 3))] * result.nfev
    assert result.nfev <= 10


def test_complex_variables():
    weights = np.array([1.0, 1e4])
    result = minimize(
        lambda z: (weights @ abs(z - 1j) ** 2, 2 * weights * (z - 1j)),
        np.zeros(2, complex),
        jac=True,
        precond=lambda v: v / weights / 2,
    )
    assert result.nfev == 2
    assert_allclose(result.x, 1j)


@pytest.mark.parametrize("factor", [1e-12, 1e12])
def test_its_scale_does_not_matter(factor):
    result = minimize(cosh_sum, np.ones(5), jac=True, precond=lambda v: factor * v / WEIGHTS**2)
    assert result.success
    assert result.nfev < 60


@pytest.mark.parametrize("kernels", ["portable", "fused"])
def test_it_may_work_in_place_or_share_the_objectives_buffer(kernels):
    buffer = np.empty(5)

    def objective(x):
        f, buffer[:] = cosh_sum(x)
        return f, buffer

    def careless(v):
        v /= WEIGHTS
        buffer[:] = v
        return buffer

    plain, result = (
        minimize(fun, np.ones(5), jac=True, precond=precond, kernels=kernels)
        for fun, precond in ((cosh_sum, lambda v: v / WEIGHTS), (objective, careless))
    )
    assert_array_equal(result.x, plain.x)


def test_it_is_never_given_a_nan():
    def objective(x):
        return quadratic(x) if x.max() < 3 else (np.nan, np.nan * x)

    def precond(v):
        return 100 * np.asarray_chkfinite(v)

    assert minimize(objective, np.zeros(5), jac=True, precond=precond).success


@pytest.mark.parametrize("kernels", ["portable", "fused"])
@pytest.mark.parametrize(
    ("precond", "kind", "message"),
    [
        (lambda v: -v, ValueError, "not positive definite"),
        (lambda v: 0 * v, ValueError, "not positive definite"),
        (lambda v: v * [1, 1, 1, 1, -0.2], ValueError, "not positive definite"),
        (lambda v: v * np.nan, ValueError, "precond returned NaN"),
        (lambda v: v[:3], ValueError, r"precond's result has shape \(3,\)"),
        (lambda v: None, TypeError, "precond's result must be an array"),
        (np.eye(5), TypeError, "precond must be a function"),
    ],
)
def test_a_faulty_one_is_named(precond, kind, message, kernels):
    with pytest.raises(kind, match=message):
        minimize(quadratic, np.zeros(5), jac=True, precond=precond, kernels=kernels)


def test_resuming_is_exact(tmp_path):
    problem = problems.get("design", 400)
    common = {"jac": True, "precond": poisson_solver(20)}
    minimize(problem, problem.x0, maxiter=8, checkpoint=tmp_path / "run.npz", **common)
    resumed = minimize(problem, problem.x0, checkpoint=tmp_path / "run.npz", **common)
    assert_array_equal(resumed.x, minimize(problem, problem.x0, **common).x)


@pytest.mark.parametrize("factor", [1.0, 1e10, 1e12, 1e13])
def test_its_scale_does_not_make_a_small_f_pass_for_a_solved_start(factor):
    objective = scaled(lambda x: cosh_sum(x - 0.1), 1e-8)
    result = minimize(objective, np.zeros(5), jac=True, precond=lambda v: factor * v / WEIGHTS**2)
    assert result.success
    assert_allclose(result.x, 0.1, atol=1e-3)
