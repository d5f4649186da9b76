"""memory="full": a dense, self-scaled inverse Hessian."""

import itertools
import tracemalloc

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

from scalcg_xp import Bounds, State, minimize, problems, scipy_method
from scalcg_xp._basics.arrays import to_host
from tests.algorithm.test_bounds import boxed_quadratic
from tests.algorithm.test_memory import run, valley
from tests.objectives import cosh_sum

FULL = {"jac": True, "memory": "full"}


def updated(h, s, y, first):
    """The formulas, as dense matrices."""
    z, ys, n = h @ y, y @ s, len(s)
    tau, phi = y @ z / ys, 1.0
    if not first:
        b, ratio = s @ np.linalg.solve(h, s) / ys, y @ z / ys
        c, t = ratio * b - 1, min(1, 1 / b)
        rho = min(1, ratio * (1 - np.sqrt(c / (c + 1))))
        theta = max((rho - 1) / c, min(1 / rho, (1 - b) / b))
        sigma = 1 + c * theta
        r, phi = sigma ** (-1 / (n - 1)), (1 - theta) / sigma
        tau = t * min(r, 1 / theta) if theta > 0 else min(t * r, sigma)
    v = s / ys - z / (y @ z)
    return (h - np.outer(z, z) / (y @ z) + phi * (y @ z) * np.outer(v, v)) / tau + np.outer(
        s, s
    ) / ys


@pytest.mark.parametrize(
    "keywords", [{}, {"kernels": "fused"}, {"max_step": 0.02}, {"x_scale": np.logspace(0, -1, 12)}]
)
def test_the_matrix_follows_the_formulas_and_the_secant_equation(keywords):
    states, sizes = [None], keywords.get("x_scale", 1.0)
    for nit in range(25):
        states.append(run(memory="full", maxiter=nit, state=states[-1], **keywords).state)
    for k, (old, new) in enumerate(itertools.pairwise(state._vectors for state in states[1:])):
        s, y, h = (
            (new["x"] - old["x"]) / sizes,
            (new["g"] - old["g"]) * sizes,
            new["inverse_hessian"],
        )
        assert_allclose(h, updated(old["inverse_hessian"], s, y, k == 0), atol=1e-6 * abs(h).max())
        assert_allclose(h @ y, s, atol=1e-8 * abs(s).max())
        assert_allclose(new["d"], -h @ (sizes * new["g"]), atol=1e-8 * abs(new["d"]).max())
        assert_allclose(h, h.T, rtol=0, atol=1e-14 * abs(h).max())
        assert np.linalg.eigvalsh(h).min() > 0


def test_on_every_backend_and_through_a_checkpoint(site, tmp_path):
    for dtype in site.dtypes:
        problem, path = site.problem("bdqrtic", 50, dtype), tmp_path / f"{dtype}.npz"
        result = site.minimize(problem, problem.x0, memory="full", gtol=1e-3)
        assert result.success
        assert result.fun == pytest.approx(178.4887052, rel=1e-6)
        site.minimize(problem, problem.x0, memory="full", maxiter=7, checkpoint=path)
        resumed = site.minimize(problem, problem.x0, memory="full", gtol=1e-3, state=path)
        assert_array_equal(to_host(resumed.x), to_host(result.x))


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("shape", ["convex", "saddle"])
def test_with_bounds(shape, dtype):
    for seed in range(25):
        objective, x0, lower, upper = boxed_quadratic(seed, 1 + seed, shape)
        fixed = lower == upper  # a fixed variable needs a float to sit on
        lower[fixed] = upper[fixed] = lower[fixed].astype(dtype)
        result = minimize(
            objective, x0, bounds=Bounds(lower, upper), dtype=dtype, gtol=1e-3, **FULL
        )
        assert result.success, result
        assert abs(result.x - np.clip(result.x - result.jac, lower, upper)).max() <= 1.01e-3


@pytest.mark.parametrize("seed", range(4))
def test_a_matrix_that_is_not_positive_definite_is_restarted(seed):
    objective, x0 = valley(seed=seed)
    state = minimize(objective, x0, maxiter=9, **FULL).state
    for name in ("inverse_hessian", "mg", "d"):
        state._vectors[name] *= -1
    assert minimize(objective, x0, state=state, gtol=1e-6, **FULL).success


def test_trees_scipy_and_other_memories(tmp_path):
    def on_tree(p):
        f, g = cosh_sum(np.append(p["a"], p["b"]))
        return f, {"a": g[:2], "b": g[2:]}

    assert_allclose(
        minimize(on_tree, {"a": np.ones(2), "b": np.ones(3)}, **FULL).x["b"], 0, atol=1e-6
    )
    options = {"memory": "full"}
    assert scipy.optimize.minimize(
        *valley(), jac=True, method=scipy_method, options=options
    ).success
    for first, second in (("full", 5), (5, "full")):
        run(memory=first, maxiter=15).state.save(path := tmp_path / f"{first}.npz")
        assert run(memory=second, state=State.load(path)).success


def test_there_is_never_a_second_matrix():
    problem = problems.get("nondquar", 1500)
    tracemalloc.start()
    minimize(problem, problem.x0, maxiter=5, **FULL)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 1 <= peak / (8 * 1500**2) < 1.2


def test_it_refuses_at_once_where_it_cannot_work():
    def never(x):
        pytest.fail("it was called")

    with pytest.raises(MemoryError, match=r"needs 8e\+03 GB .* memory=100"):
        minimize(never, np.zeros(10**6), kernels="portable", **FULL)
    for keywords in ({"precond": abs}, {"method": "scalcg"}):
        with pytest.raises(ValueError, match="memory"):
            minimize(never, np.zeros(3), **FULL, **keywords)
