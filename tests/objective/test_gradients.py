import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from scalcg_xp import Status, check_gradient, minimize, problems
from scalcg_xp._basics.arrays import to_host
from tests.objectives import cosh_sum, quadratic


def test_without_jac_on_every_backend(site):
    problem, calls = site.problem("torsion", 9), []

    def value(x):
        calls.append(None)
        return site.xp.sum((x - problem.x0) ** 2 + x**4)

    result = site.minimize(value, 0 * problem.x0, jac=None)
    x, centre = to_host(result.x), to_host(problem.x0)
    assert result.success
    assert_allclose(2 * (x - centre) + 4 * x**3, 0, atol=1e-3)
    per_gradient = 1 if site.library in ("torch", "jax") else 10
    assert len(calls) == result.nfev >= per_gradient * result.njev
    assert per_gradient > 1 or result.nfev == result.njev


@pytest.mark.parametrize(("dtype", "error"), [("float64", 1e-8), ("float32", 5e-3)])
def test_the_difference_step_suits_the_precision(dtype, error):
    x0 = np.full(5, 0.3, dtype)
    result = minimize(lambda x: cosh_sum(x)[0].astype(dtype), x0, maxiter=0)
    assert_allclose(result.jac, cosh_sum(x0)[1], rtol=error)


def test_differences_at_the_edge_of_the_domain():
    result = minimize(lambda x: (x[0] - 2) ** 2 if x[0] >= 0 else np.nan, [0.0])
    assert_allclose(result.x, 2, atol=1e-6)  # what the default tolerance promises


def test_differences_respect_maxfev():
    for maxfev in range(11, 80, 7):
        result = minimize(lambda x: np.float32(quadratic(x)[0]), np.zeros(5), maxfev=maxfev)
        assert result.nfev <= maxfev
        assert result.fun == np.float32(quadratic(result.x)[0])
    with pytest.raises(ValueError, match="Raise it to 11"):
        minimize(np.sum, np.zeros(5), maxfev=10)


def test_differences_are_refused_at_once_for_many_variables():
    with pytest.raises(ValueError, match=r"stop at 10000 variables.*jac=True"):
        minimize(lambda x: pytest.fail("it was called"), np.zeros(10_001))


def test_differences_that_cannot_resolve_gtol_do_not_claim_it():
    result = minimize(lambda x: 1e18 + quadratic(x)[0], np.full(5, 3.0))
    assert result.status is Status.STALLED
    assert "Supply the gradient" in result.message


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_torch_autodiff_where_gradients_are_switched_off(mode):
    def changing_x(x):
        x -= 1
        return (x**2).sum()

    with mode():
        assert_allclose(minimize(changing_x, torch.zeros(3)).x, 1, atol=1e-3)


def test_a_torch_objective_that_leaves_the_graph():
    with pytest.raises(TypeError, match="not connected to x"):
        minimize(lambda x: (x**2).sum().item(), torch.ones(3))


def test_a_pair_without_jac():
    with pytest.raises(TypeError, match="pass jac=True"):
        minimize(quadratic, np.zeros(5))


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("name", problems.names())
def test_check_gradient_passes_right_gradients_and_fails_negated_ones(name, dtype):
    problem = problems.get(name, 36, dtype=dtype)
    x = problem.x0 + np.sin(np.arange(36), dtype=dtype) / 20
    assert check_gradient(problem, x)
    if (name, dtype) != ("hiebert", "float32"):  # there f is 1e10 and its slopes are lost
        assert not check_gradient(lambda x: (problem(x)[0], -problem(x)[1]), x)


def test_check_gradient_finds_one_wrong_element_in_many_at_a_fixed_cost():
    problem, calls = problems.get("rosenbrock", 100_000), []

    def gradient(x):
        calls.append(None)
        g = problem(x)[1]
        g[777] = 0
        return g

    check = check_gradient(lambda x: problem(x)[0], problem.x0, jac=gradient)
    assert not check.ok
    assert "does not match" in str(check)
    assert len(calls) == 43


def test_check_gradient_on_every_backend(site):
    problem = site.problem("rosenbrock", 10)
    assert check_gradient(problem, problem.x0)
    assert not check_gradient(lambda x: (problem(x)[0], 1.1 * problem(x)[1]), problem.x0)


def test_check_gradient_in_awkward_places():
    z = np.array([1 + 2j, -1j])
    assert check_gradient(lambda z: (np.sum(abs(z) ** 2), 2 * z), z)
    assert not check_gradient(lambda z: (np.sum(abs(z) ** 2), 2 * z.conj()), z)
    assert check_gradient(quadratic, np.ones(5))
    assert check_gradient(quadratic, np.zeros(5))
    assert "NaN" in check_gradient(lambda x: (np.nan, x), [1.0]).message
