import numpy as np
import pytest

from gpu_bench.memory import peak_vectors
from scalcg_xp import minimize, problems
from tests.kernel_checks import (
    MOVES,
    assert_same,
    check_against_portable,
    check_non_finite,
    play,
    random_inputs,
)
from tests.objectives import run_script
from tests.sites import Site


def by_the_formulas(start, gradients):
    x, old, d = (start[name] for name in "xgd")
    w, p, q, seen = start.get("scale", 1.0), 0 * x, 0 * x, {}
    for k, (raw, move) in enumerate(zip(gradients, MOVES, strict=True)):
        g, y = w * raw, w * (raw - old)
        seen[f"point {len(MOVES) - k}"] = x + 0.3 * w * d
        seen[f"reading {k}"] = [
            *(abs(raw).max(), abs(g).max(), 2.5, (w * old) @ d),
            *(g @ g, g @ y, g @ d, y @ y, y @ d, d @ d),
            *(g @ p, g @ q, y @ p, y @ q, d @ p, d @ q),
        ]
        if move.anchor_step is not None:
            seen["anchor"] = x + move.anchor_step * w * d
        x, old = x + move.step * w * d, raw + move.slide * (raw - old)
        turned = np.array(move.direction) @ [g, y, d, p, q]
        p, q = (d, y) if move.keep_pair else (p, q)
        d = turned
    return seen | {"x": x, "g": old, "d": d, "p": p, "q": q}


@pytest.mark.parametrize("scaled", [False, True])
@pytest.mark.parametrize("n", [1, 33, 40_001])
def test_the_portable_kernels_follow_the_formulas(n, scaled):
    inputs = random_inputs(n, "float64", scaled)
    seen = play(Site("numpy", "portable"), *inputs, "float64")
    assert_same(seen, by_the_formulas(*inputs), "float64")


@pytest.mark.parametrize("n", [33, 140_003])
def test_every_site_agrees_with_the_portable_kernels(site, n):
    for dtype in site.dtypes:
        check_against_portable(site, n, dtype, scaled=n == 33)


def test_nan_and_inf_come_through(site):
    for dtype in site.dtypes:
        check_non_finite(site, 140_003, dtype)


def test_the_number_of_threads_does_not_change_a_bit(monkeypatch):
    problem, results = problems.get("bdqrtic", 300_000), []
    for threads in ("1", "4"):
        monkeypatch.setenv("NUMBA_NUM_THREADS", threads)
        results.append(minimize(problem, problem.x0, jac=True, maxiter=8))
    assert results[0].backend.kernels == "fused"
    np.testing.assert_array_equal(results[0].x, results[1].x)


@pytest.mark.parametrize("method", ["scalcg+", "scalcg"])
@pytest.mark.parametrize(("kernels", "vectors"), [("fused", 9), ("portable", 14)])
def test_peak_memory_does_not_grow_with_the_iterations(kernels, vectors, method):
    peak_vectors(1000, 20, kernels=kernels, method=method)
    short, long = (peak_vectors(300_000, k, kernels=kernels, method=method) for k in (10, 80))
    assert 7 <= long <= vectors
    assert long <= short + 0.1


def test_small_problems_import_nothing_heavy():
    run_script("""
        import sys
        from scalcg_xp import minimize, problems
        p = problems.get("torsion", 10_000)
        assert minimize(p, p.x0, jac=True).success
        heavy = {"numba", "cupy", "torch", "jax", "scipy", "mpi4py", "matplotlib", "tqdm"}
        assert not heavy & set(sys.modules), heavy & set(sys.modules)
    """)


def test_without_numba_large_problems_still_work():
    job = run_script("""
        import sys
        sys.modules["numba"] = None
        from scalcg_xp import minimize, problems
        p = problems.get("raydan2", 200_000)
        res = minimize(p, p.x0, jac=True)
        assert res.success and res.backend.kernels == "portable", res
        try:
            minimize(p, p.x0, jac=True, kernels="fused")
        except RuntimeError as error:
            print(error)
    """)
    assert 'pip install ".[fast]"' in job.stdout
