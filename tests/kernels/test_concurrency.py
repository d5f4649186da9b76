from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from scalcg_xp import problems
from tests.objectives import quadratic, run_script

THREADED_SIZE = 140_000


def test_solves_in_several_threads(solve, tmp_path):
    problem = problems.get("bdqrtic", THREADED_SIZE)

    def run(k):
        return solve(problem, problem.x0, maxiter=6, checkpoint=tmp_path / f"{k}.npz").x

    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(run, range(4)))
    np.testing.assert_array_equal(results, [run(4)] * 4)


def test_a_solve_inside_an_objective(solve):
    def envelope(x):
        """min over u of Q(u) + |u - x|^2 / 2, which is least where Q is."""

        def inner(u):
            f, g = quadratic(u)
            return f + (u - x) @ (u - x) / 2, g + u - x

        nearest = solve(inner, x, gtol=1e-8)
        return nearest.fun, x - nearest.x

    np.testing.assert_allclose(solve(envelope, np.zeros(5), gtol=1e-5).x, 1, atol=1e-4)


@pytest.mark.parametrize("kernels", ["portable", "fused"])
def test_forked_workers_after_a_solve_in_the_parent(kernels):
    run_script(f"""
        import multiprocessing
        from scalcg_xp import minimize, problems

        problem = problems.get("bdqrtic", {THREADED_SIZE})

        def run(method):
            return minimize(problem, problem.x0, (), method, True, maxiter=5, kernels="{kernels}")

        methods = ["scalcg+", "scalcg"]
        here = [run(method) for method in methods]
        with multiprocessing.get_context("fork").Pool(2) as pool:
            there = pool.map(run, methods)
        assert [(r.fun, r.backend.kernels) for r in there] == [(r.fun, "{kernels}") for r in here]
    """)


def test_the_solvers_own_arithmetic_raises_no_floating_point_errors(solve):
    def objective(x):
        with np.errstate(all="ignore"):
            return np.sum(np.cosh(40 * x)), 40 * np.sinh(40 * x)

    with np.errstate(all="raise"):
        result = solve(objective, np.float32([2, -1, 1e-30]), gtol=1e-2)
    assert result.success
