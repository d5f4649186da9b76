"""The methods' results, against the paper's tables, closed forms and peers."""

import numpy as np
import pytest
import scipy.sparse.linalg

from gpu_bench.measuring.runs import attempt
from gpu_bench.output.tables import geometric_mean
from gpu_bench.peers import solvers
from scalcg_xp import Status, minimize, problems
from scalcg_xp._algorithm.methods import METHODS
from tests.objectives import Logged

# The minimum, and the paper's evaluations with spectral and anticipative theta, at n = 10000.
GRIDS = {
    "torsion": (-0.4391632059, 284, 338),
    "bearing": (-0.2828400082, 567, 620),
    "design": (-0.01137724543, 801, 815),
    "combustion": (-0.07008636933, 408, 348),
}


def test_scalcg_matches_the_papers_tables():
    ratios = []
    for name, (minimum, *published) in GRIDS.items():
        problem = problems.get(name, 10_000)
        for theta, evaluations in zip(("spectral", "anticipative"), published, strict=True):
            result = minimize(
                problem, problem.x0, jac=True, method="scalcg", theta=theta, gtol=1e-6
            )
            assert result.success
            assert result.fun == pytest.approx(minimum, abs=2e-7)
            ratios.append(result.nfev / evaluations)
    assert geometric_mean(ratios) <= 1.15
    assert max(ratios) <= 1.5


@pytest.mark.parametrize("method", METHODS)
def test_every_method_solves_a_grid_problem(method):
    problem = problems.get("combustion", 100)
    result = minimize(problem, problem.x0, jac=True, method=method)
    assert result.status is Status.CONVERGED
    assert result.fun == pytest.approx(-0.07008412735, abs=1e-9)
    assert np.linalg.norm(result.jac, 2 if METHODS[method].two_norm else np.inf) <= 1e-6


def test_scalcg_plus_takes_fewer_evaluations_than_lbfgsb():
    ratios = []
    for name in GRIDS:
        problem = problems.get(name, 10_000)
        ours, theirs = (
            attempt(solver, problem, problem.x0, 1e-6, 5000)
            for solver in (solvers.ours(), solvers.LBFGSB)
        )
        assert ours.solved
        ratios.append(ours.nfev / theirs.nfev)
    assert geometric_mean(ratios) < 0.87


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("condition", [1e1, 1e3, 1e4])
def test_on_a_quadratic_scalcg_plus_is_linear_conjugate_gradients(condition, seed):
    curvature, b = np.linspace(1, condition, 3000), np.random.default_rng(seed).normal(size=3000)
    residuals = []
    scipy.sparse.linalg.cg(
        scipy.sparse.diags(curvature),
        b,
        rtol=1e-12,
        callback=lambda x: residuals.append(np.abs(curvature * x - b).max()),
    )
    iterations = 1 + next(k for k, residual in enumerate(residuals) if residual <= 1e-6)
    result = minimize(lambda x: (x @ (curvature * x / 2 - b), curvature * x - b), 0 * b, jac=True)
    assert result.success
    assert result.nfev <= iterations + 5


def test_accuracy_beyond_the_square_root_of_eps():
    problem = problems.get("bdqrtic", 10_000)
    result = minimize(problem, problem.x0, jac=True, gtol=1e-10, maxfev=400)
    assert result.success
    assert result.fun == pytest.approx(40034.3055383, abs=1e-7)
    paper = minimize(problem, problem.x0, jac=True, gtol=1e-10, method="scalcg")
    assert paper.status is Status.STALLED
    assert not paper.success


@pytest.mark.parametrize("name", ["combustion", "rosenbrock", "wood"])
def test_float32_at_a_million_variables(name):
    problem = problems.get(name, 10**6, dtype="float32")
    result = minimize(problem, problem.x0, jac=True)
    assert result.success
    assert result.x.dtype == np.float32
    assert np.abs(problem(result.x)[1]).max() <= 3e-4


@pytest.mark.parametrize("outside", [np.nan, np.inf, 1e9])
@pytest.mark.parametrize("limits", [{}, {"maxiter": 1}, {"maxfev": 4}, {"maxfev": 6}])
def test_a_slide_out_of_the_domain_is_recovered(outside, limits):
    """A perfect parabola up to a wall, so the first slide goes through it."""
    weights, estimates = np.array([1.0, 1.3]), []

    def walled(x):
        if x.max() > 2:
            return outside, np.zeros(2)
        return weights @ (x - 5) ** 2, 2 * weights * (x - 5)

    def callback(intermediate_result):
        if intermediate_result.estimated:
            estimates.append(intermediate_result.x)

    objective = Logged(walled)
    result = minimize(objective, np.zeros(2), jac=True, callback=callback, **limits)
    assert estimates[0].max() > 2
    objective.assert_honest(result)
    assert result.nfev <= limits.get("maxfev", 1000)
    assert result.x.max() <= 2
    assert result.fun < walled(np.zeros(2))[0]
    assert not result.success


def test_ftol_is_a_success_only_when_asked_for(solve):
    problem = problems.get("torsion", 900)
    objective = Logged(problem)
    result = solve(objective, problem.x0, gtol=0, ftol=1e-6)
    assert (result.status, result.success) == (Status.FTOL, True)
    objective.assert_honest(result)
    result = solve(problem, problem.x0, gtol=0)
    assert (result.status, result.success) == (Status.STALLED, False)


def test_grtol_is_relative_to_the_first_gradient(solve):
    problem = problems.get("bearing", 400)
    first = np.abs(problem(problem.x0)[1]).max()
    result = solve(lambda x: [1e-9 * v for v in problem(x)], problem.x0, grtol=1e-4)
    assert result.success
    assert 1e-6 * first < 1e9 * np.abs(result.jac).max() <= 1e-4 * first


def test_x_scale_is_a_change_of_variables(solve):
    sizes, problem = np.logspace(-4, 4, 20), problems.get("bdqrtic", 20)

    def in_other_units(x):
        f, g = problem(x / sizes)
        return f, g / sizes

    objective = Logged(in_other_units)
    result = solve(objective, problem.x0 * sizes, x_scale=sizes, maxiter=10)
    objective.assert_honest(result)
    np.testing.assert_allclose(
        result.x / sizes, solve(problem, problem.x0, maxiter=10).x, atol=1e-7
    )
    result = solve(in_other_units, problem.x0 * sizes, x_scale=sizes, gtol=1e-1)
    assert result.success
    assert np.abs(result.jac).max() <= 1e-1
