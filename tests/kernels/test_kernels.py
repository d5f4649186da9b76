import itertools

import numpy as np
import pytest

from gpu_bench.commands.memory import peak_vectors
from scalcg_xp import minimize, problems
from scalcg_xp._basics import threads
from tests.kernels.kernel_checks import (
    KINDS,
    check_against_formulas,
    check_non_finite,
    check_squares_beyond_float32,
)
from tests.objectives import run_script
from tests.sites import Site


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("n", [1, 33, 5000, 40_001])
def test_the_kernels_follow_the_formulas(n, kind, dtype):
    check_against_formulas(Site("numpy", "portable"), n, dtype, kind)


# Each variant takes seconds to compile. Every kind runs in float64, and every option in float32
# and with float32 pairs beside float64, which is what a long vector gets.
@pytest.mark.parametrize(
    ("dtype", "sizes", "kind"),
    [("float64", (1, 33, 3999), kind) for kind in KINDS]
    + [
        (dtype, sizes, kind)
        for dtype, sizes in (("float32", (1, 33, 40_001)), ("float64", (5000, 40_001)))
        for kind in ("plain", "diagonal", "boxed scaled diagonal", "boxed preconditioned")
    ],
)
def test_the_fused_kernels_follow_the_formulas(dtype, sizes, kind):
    for n in sizes:
        check_against_formulas(Site("numpy", "fused"), n, dtype, kind)


@pytest.mark.parametrize(
    ("n", "kind"),
    [
        (33, "scaled"),
        (33, "boxed preconditioned"),
        (333, "boxed scaled diagonal"),
        (140_003, "scaled diagonal"),
    ],
)
def test_every_site_follows_the_formulas(site, n, kind):
    for dtype in site.dtypes:
        check_against_formulas(site, n, dtype, kind, pairs=3)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(("n", "kind"), [(33, "plain"), (33, "diagonal"), (270_001, "diagonal")])
def test_torchs_own_operations_follow_the_formulas(n, kind, dtype):
    check_against_formulas(Site("torch", "portable"), n, dtype, kind)


def test_squares_beyond_the_range_of_float32(site):
    check_squares_beyond_float32(site, 1000)


def test_nan_and_inf_come_through(site):
    for dtype in site.dtypes:
        check_non_finite(site, 140_003, dtype)


def test_the_number_of_threads_does_not_change_a_bit(monkeypatch):
    problem, results = problems.get("bdqrtic", 300_000), []
    for count in ("1", "4"):
        monkeypatch.setenv("NUMBA_NUM_THREADS", count)
        results.append(minimize(problem, problem.x0, jac=True, maxiter=8))
    assert results[0].backend.kernels == "fused"
    np.testing.assert_array_equal(results[0].x, results[1].x)


@pytest.mark.parametrize("method", ["scalcg+", "scalcg"])
@pytest.mark.parametrize(("kernels", "spare"), [("fused", 0.2), ("portable", 1.5)])
def test_peak_memory_does_not_grow_with_the_iterations(kernels, spare, method):
    options = {"kernels": kernels, "method": method, "precond": "identity"}
    peak_vectors(20_000, 20, **options)
    short, long = (peak_vectors(300_000, k, **options) for k in (10, 80))
    assert 5 <= long <= (6 if method == "scalcg+" else 7) + spare
    assert long <= short + 0.1


def test_the_peak_memory_of_a_fitted_diagonal():
    assert 8 < peak_vectors(300_000, 30, kernels="portable", memory=0) < 17


def test_helpers_rest_while_they_do_not_pay(monkeypatch):
    monkeypatch.setenv("NUMBA_NUM_THREADS", "2")
    # On these clocks, every pass with helpers lasts far longer than its work.
    monkeypatch.setattr(threads.time, "thread_time", itertools.count().__next__)
    monkeypatch.setattr(threads.time, "perf_counter", itertools.count(step=1000).__next__)
    runner, passes, verdicts = threads.ChunkRunner(1 << 20), [], []
    judge = runner._judge
    monkeypatch.setattr(runner, "_judge", lambda paid: (verdicts.append(paid), judge(paid)))
    for _ in range(500):
        passes.append([])
        runner.run(lambda chunk, start, stop: passes[-1].append(chunk))
    runner.shut_down()
    assert all(sorted(chunks) == list(range(32)) for chunks in passes)
    assert 3 <= len(verdicts) <= 10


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
