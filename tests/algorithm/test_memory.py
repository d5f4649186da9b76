"""The pairs and the diagonal of scalcg+."""

import gc
import itertools
import weakref

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gpu_bench.measuring.runs import attempt
from gpu_bench.peers import solvers
from gpu_bench.workloads.applications import APPLICATIONS
from scalcg_xp import State, minimize, problems
from scalcg_xp._basics.arrays import to_host
from scalcg_xp._input.memory_size import automatic_memory
from scalcg_xp._metrics.learning.search import Search
from scalcg_xp._vectors import pair_precision
from tests.algorithm.test_directions import bfgs_matrix
from tests.objectives import Logged

KERNELS = pytest.mark.parametrize("kernels", ["portable", "fused"])


def valley(n=12, seed=0):
    """Convex, far from quadratic, and with variables of many sizes."""
    random = np.random.default_rng(seed)
    mixing = (np.eye(n) + 0.3 * random.normal(size=(n, n))) * np.logspace(0, 1.5, n)

    def objective(x):
        u = mixing @ x - 1
        return np.sum(u**4 + 0.1 * u**2), (4 * u**3 + 0.2 * u) @ mixing

    return objective, random.normal(size=n)


def run(**keywords):
    return minimize(*valley(seed=1), jac=True, **{"gtol": 1e-8} | keywords)


@KERNELS
@pytest.mark.parametrize("metric", ["diagonal", "scaled", "preconditioned"])
@pytest.mark.parametrize("memory", [0, 3, 40])
def test_directions_are_dense_bfgs_matrices(kernels, metric, memory, monkeypatch):
    """Pairs, diagonal and theta are rebuilt from the iterates and their gradients alone."""
    if not memory:  # Without pairs the diagonal would be fitted, which has its own tests.
        monkeypatch.setattr(Search, "observe", lambda *arguments: None)
    sizes = np.logspace(0, -1, 12)
    keywords = {"kernels": kernels, "memory": memory}
    keywords |= {"x_scale": sizes} if metric == "scaled" else {}
    m = np.diag(sizes**2) if metric != "diagonal" else np.eye(12)
    if metric == "preconditioned":
        m += 0.001
        keywords["precond"] = lambda v: m @ v
    results = [run(maxiter=0, **keywords)]
    for nit in range(1, 36):
        results.append(run(maxiter=nit, state=results[-1].state, **keywords))
    kept, h0, shadow, updates = [], m, np.diag(m), 0
    for before, after in itertools.pairwise(results):
        old, new = before.state._vectors, after.state._vectors
        s, y, g = new["x"] - old["x"], new["g"] - old["g"], new["g"]
        theta = y @ s / (y @ h0 @ y)
        if metric != "preconditioned":
            theta = min(1.5 * theta, s @ np.linalg.solve(h0, s) / (y @ s))
        h = theta * h0
        for pair in [*kept, (s, y)]:
            h = bfgs_matrix(h, *pair)
        d = new["d"] * (sizes if metric == "scaled" else 1)
        assert_allclose(d, -h @ g, atol=1e-7 * abs(d).max())
        fires = abs(g @ h0 @ old["g"]) >= (0.002 if kept else 0.05) * g @ h0 @ g
        assert after.nrestart == before.nrestart + fires
        if fires and memory:
            kept = [*kept, (s, y)][-memory:]
            if metric != "preconditioned":  # Gilbert and Lemaréchal's update
                ratio, along = y @ (shadow * y) / (y @ s), s / shadow
                shadow = ratio / (ratio / shadow + y**2 / (y @ s) - ratio * along**2 / (s @ along))
                updates += 1
                if updates % 10 == 0:
                    learned = shadow / np.diag(m)
                    shadow = shadow * (1 - 0.2 * (learned - 1) / (learned + 1))
                    h0 = np.diag(shadow)
    assert results[-1].npairs == len(kept) >= min(memory, 20)


@KERNELS
@pytest.mark.parametrize("name", ["torsion", "bearing", "combustion"])
def test_no_pair_is_kept_while_conjugacy_holds(name, kernels):
    problem = problems.get(name, 2500)
    result = minimize(problem, problem.x0, jac=True, gtol=1e-6, kernels=kernels, precond="diagonal")
    assert (result.success, result.npairs) == (True, 0)
    assert set(result.state._vectors) == set("xgd")


@pytest.mark.parametrize("name", ["logistic, breast cancer, raw", "Poisson, diabetes, raw"])
def test_raw_data_takes_under_half_of_lbfgsbs_evaluations(name):
    objective, x0 = APPLICATIONS[name]()
    gtol = 1e-5 * abs(objective(x0)[1]).max()
    ours, theirs = (attempt(s, objective, x0, gtol, 5000) for s in (solvers.ours(), solvers.LBFGSB))
    assert ours.solved
    assert ours.nfev < theirs.nfev / 2


def test_pairs_and_the_diagonal_work_on_every_backend(site):
    for dtype in site.dtypes:
        problem = site.problem("bdqrtic", 50, dtype)
        result = site.minimize(problem, problem.x0, memory=5, gtol=1e-3)
        assert (result.success, result.npairs) == (True, 5)
        assert result.fun == pytest.approx(178.4887052, rel=1e-6)


@KERNELS
@pytest.mark.parametrize(("unit", "factor"), [(1.0, 1.0), (1e-45, 1e-20), (1.0, 1e60)])
def test_float32_pairs_serve_float64_variables_in_any_units(kernels, unit, factor):
    problem = problems.get("bdqrtic", 20_000)

    def objective(z):
        f, g = problem(z * unit)
        return factor * f, factor * unit * g

    result = minimize(
        objective, problem.x0 / unit, jac=True, gtol=1e-9 * unit * factor, kernels=kernels
    )
    assert result.success
    assert result.nfev < 250
    assert (result.x.dtype, result.state._vectors["s0"].dtype) == (np.float64, np.float32)


@pytest.mark.parametrize("name", ["bdqrtic", "eg2"])
def test_float32_on_a_problem_that_is_stiff_in_one_variable(name):
    single, double = (problems.get(name, 10**6, dtype=dtype) for dtype in ("float32", "float64"))
    result = minimize(single, single.x0, jac=True, maxfev=600)
    assert result.success
    x = result.x.astype(float)
    polished = minimize(double, x, jac=True, gtol=1e-5, maxfev=60)
    assert double(x)[0] == pytest.approx(polished.fun, rel=16 * 2.0**-23)


@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_automatic_memory_shrinks_with_n_and_stays_within_a_gibibyte(precision):
    sizes = np.geomspace(1, 1e11, 200).astype(int).tolist()
    plans = [automatic_memory(n, precision, diagonal=True) for n in sizes]
    assert plans[0] == (40, True)
    assert plans[-1][0] >= 1
    for n, (pairs, diagonal) in zip(sizes, plans, strict=True):
        taken = 2 * (pairs + diagonal) * n * np.dtype(pair_precision(precision, n)).itemsize
        assert taken <= 2 * n * np.dtype(precision).itemsize + 2**30


def test_the_vectors_go_with_the_result_without_a_collection():
    gc.disable()
    try:
        result = run()
        vector = weakref.ref(result.state._vectors["g"])
        del result
        assert vector() is None
    finally:
        gc.enable()


def test_memory_and_maxcor_limit_the_pairs():
    assert [run(memory=m).npairs for m in (0, 1, 7.0)] == [0, 1, 7]
    assert run(options={"maxcor": 4}).npairs == 4
    assert run(memory=10**6).success
    assert run(first_step="same-length").npairs == run(method="scalcg", gtol=1).npairs == 1


@pytest.mark.parametrize("n", [30, 20_000])
def test_resuming_with_pairs_is_exact_on_every_backend(site, n, tmp_path):
    problem = site.problem("nondquar", n)
    site.minimize(problem, problem.x0, memory=4, maxiter=13, checkpoint=tmp_path / "run.npz")
    assert {"s3", "diagonal"} <= set(State.load(tmp_path / "run.npz")._vectors)
    resumed = site.minimize(problem, problem.x0, memory=4, maxiter=25, state=tmp_path / "run.npz")
    straight = site.minimize(problem, problem.x0, memory=4, maxiter=25)
    assert_array_equal(to_host(resumed.x), to_host(straight.x))


OPTIONS = [
    *({"memory": memory} for memory in (0, 2, 5, 30)),
    *({"theta": "spectral"}, {"first_step": "same-length"}, {"precond": lambda v: v / 100}),
]


@pytest.mark.parametrize("first", OPTIONS)
def test_a_run_resumes_under_other_options(first):
    state = run(maxiter=17, **first).state
    for second in OPTIONS:
        function, x0 = valley()
        objective = Logged(function)
        result = minimize(objective, x0, jac=True, state=state, gtol=1e-6, **second)
        assert result.success, second
        assert abs(function(result.x)[1]).max() <= 1e-6
        assert len(objective.calls) == result.nfev - state.nfev


def test_a_smaller_memory_keeps_the_newest_pairs():
    state = run(maxiter=9, memory=5).state
    order = state._header.iterate.memory.order
    smaller = run(maxiter=9, memory=2, state=state).state
    assert_array_equal(smaller._vectors["s1"], state._vectors[f"s{order[-1]}"])
    s, y = (np.array([smaller._vectors[f"{side}{k}"] for k in range(2)]) for side in "sy")
    assert_allclose(smaller._header.iterate.memory.inverse @ np.triu(s @ y.T), np.eye(2), atol=1e-9)
