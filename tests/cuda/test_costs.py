"""What a run costs a device, by the simulator's counts, and the tables of docs/gpu.md."""

import re
import statistics

import numpy as np
import pytest

from scalcg_xp import Bounds, get_backend, minimize, problems
from scalcg_xp._basics.fourier import forget_plans
from scalcg_xp._basics.reductions import sums_along
from scalcg_xp._metrics.learning.metric import LearnedMetric
from tests import simulator
from tests.cuda.watching import (
    between_evaluations,
    joined,
    long_on_few_blocks,
    on_device,
    slow_to_compile,
)
from tests.metrics.grids import membrane
from tests.objectives import ROOT, run_script

OPTIONS = {
    "None, or a diagonal": {},
    "`bounds`, `x_scale`": {"bounds": Bounds(-9, 9), "x_scale": 2.0},
    "`max_step`": {"max_step": 9.0},
    "A function as `precond`": {"precond": lambda v: v},
    "The grid metric, two axes": {"precond": "grid"},
    "The Kronecker metric, two axes": {"precond": "kronecker"},
    "A graph with one level above the dense one, in the steps before a fit": {"precond": "graph"},
    '`memory="full"`': {"memory": "full", "precond": None},
    "The portable kernels, with 8 pairs": {"kernels": "portable"},
}


def costs_of(stretches, vector_bytes):
    """For each evaluation after the first: launches, downloads and vectors moved."""
    rows = [
        (len(each.launches), len(each.of("download")), sum(each.launches.amounts) / vector_bytes)
        for each in stretches[1:-1]
    ]
    return np.array(rows).T


@pytest.mark.parametrize("row", OPTIONS)
def test_the_manual_has_the_usual_launches_and_transfers(cupy, events, row, monkeypatch):
    monkeypatch.setattr("scalcg_xp._metrics.kinds.graph.factor._DENSE", 200)
    problem = problems.get("nondquar", 360)
    x0 = cupy.asarray(problem.x0 * np.linspace(1, 2, 360)).reshape(18, 20)

    def objective(x):
        f, g = problem(x.ravel())
        return f, g.reshape(x.shape)

    options = {"precond": "diagonal", "memory": 8, "maxiter": 30} | OPTIONS[row]
    _, stretches = between_evaluations(events, on_device(cupy, objective), x0, **options)
    usual = [statistics.mode(column[-14:]) for column in costs_of(stretches, 1)[:2]]
    manual = (ROOT / "docs/gpu.md").read_text()
    listed = re.search(rf"\| {re.escape(row)} \| (\d+) \| (\d+) \|", manual)
    assert usual == pytest.approx(list(map(int, listed.groups())), rel=0.15)


def test_a_whole_default_run_on_a_grid(cupy, events, monkeypatch):
    monkeypatch.setattr(LearnedMetric, "_is_short", lambda *_: False)  # as on a large grid
    objective, x0 = membrane((100, 112), dtype="float32")
    result, stretches = between_evaluations(
        events, on_device(cupy, objective), cupy.asarray(x0), maxiter=18, gtol=0, memory=4
    )
    launches, downloads, moved = costs_of(stretches, x0.nbytes)
    assert result.precond == "grid"
    assert (min(launches[5:]), np.median(downloads)) == (9, 1)
    assert min(moved[5:]) <= 32
    assert max(moved) <= 640  # a refit that also tries a scale over space
    assert launches.mean() < 56
    assert moved.mean() < 125
    assert downloads.mean() < 2.6


def test_a_whole_default_run_without_structure(cupy, events):
    problem = problems.get("nondquar", 6000, dtype="float32")
    result, stretches = between_evaluations(
        events, on_device(cupy, problem), cupy.asarray(problem.x0), maxiter=70, gtol=0, memory=4
    )
    launches, downloads, _ = costs_of(stretches, 1)
    assert (result.precond, np.median(launches), np.median(downloads)) == ("diagonal", 3, 1)
    assert launches.mean() < 55
    assert downloads.mean() < 1.6


def test_a_first_run_without_structure_compiles_few_kernels_and_no_slow_one(events, tmp_path):
    script = """
        import cupy
        from scalcg_xp import minimize, problems

        def objective(x):
            f, g = problem(x.get())
            return f, cupy.asarray(g)

        problem = problems.get("nondquar", 200_000)
        assert minimize(objective, cupy.asarray(problem.x0), jac=True, maxiter=20).nit == 20
    """
    log = tmp_path / "events"
    run_script(script, env=simulator.environment(CUDA_SIM_LOG=log, CUDA_SIM_CUPY_CACHE=tmp_path))
    found = simulator.events.read_log(log)
    assert 3 < len(found.of("nvrtc")) <= 35
    assert not slow_to_compile(found)


def test_the_source_leaves_no_reduction_of_booleans_to_cupy(cupy, events):
    cupy.any(cupy.zeros(10**5, bool))
    assert slow_to_compile(events)
    users = {
        path.name
        for path in (ROOT / "scalcg_xp").rglob("*.py")
        if re.search(r"(xp|namespace)\.(any|all|count_nonzero)\(", path.read_text())
    }
    assert users == {"reductions.py", "formulas.py"}  # the second counts only on the host


def kept_sums(shape, axes):
    """A separable objective whose gradient has a zero sum along these axes."""
    weights = np.random.default_rng(0).uniform(1, 9, shape)

    def objective(x):
        g = weights * np.sinh(x - weights / 9)
        return np.sum(weights * np.cosh(x - weights / 9)), g - g.mean(axes, keepdims=True)

    return objective


@pytest.mark.parametrize(
    ("shape", "axes", "options"),
    [
        ((100_000, 3), (0,), {}),
        ((3, 100_000), (1,), {}),
        ((270, 480, 3), (0, 1), {}),
        ((2, 401, 397), (1, 2), {"precond": "grid"}),
        ((45, 2, 45, 2, 45), (0, 2, 4), {}),
        ((12, 13, 14, 15, 16), (0,), {"precond": "grid"}),
        ((3, 100_000), (1,), {"graph": [[0, 1], [1, 2]]}),
    ],
    ids=str,
)
def test_no_long_sum_runs_on_a_few_blocks(cupy, events, shape, axes, options):
    objective = on_device(cupy, kept_sums(shape, axes))
    result, stretches = between_evaluations(
        events, objective, cupy.zeros(shape), maxiter=6, memory=2, **options
    )
    assert abs(result.x.get().sum(axes)).max() < 1e-8
    assert not long_on_few_blocks(joined(stretches))
    result.x.reshape(-1, 2).sum(axis=0)
    assert long_on_few_blocks(events)


def test_sums_along_any_axes_are_numpys_and_fill_the_device(cupy, events):
    random = np.random.default_rng(0)
    for _ in range(40):
        shares = random.dirichlet(np.full(random.integers(1, 6), 0.7))
        a = random.normal(size=np.ceil(3e5**shares).astype(int).clip(1, None))[::-1]
        order = random.permutation(a.ndim)
        axes = tuple(random.choice(a.ndim, random.integers(1, a.ndim + 1), False) - a.ndim)
        there = cupy.asarray(a).transpose(order)
        events.clear()
        found = sums_along(cupy, there, tuple(map(int, axes))).get()
        np.testing.assert_allclose(found, a.transpose(order).sum(axes, keepdims=True), atol=1e-9)
        assert not long_on_few_blocks(events), (there.shape, axes)


@pytest.mark.parametrize("kernels", ["fused", "portable"])
def test_a_second_solve_makes_no_plan_and_the_callers_plans_stay(cupy, events, kernels):
    problem, callers = problems.get("bounded-torsion", 60 * 60), cupy.fft.config.get_plan_cache()
    forget_plans()
    callers.clear()
    cupy.fft.rfft(cupy.zeros(7))
    plans = []
    for _ in range(2):
        events.clear()
        objective, x0 = on_device(cupy, problem), cupy.asarray(problem.x0)
        result = minimize(objective, x0, jac=True, bounds=problem.bounds, kernels=kernels)
        assert result.precond == "grid"
        plans.append(len(events.of("plan")))
    assert plans[0] > plans[1] == 0
    assert callers.get_curr_size() == 1


def test_the_plans_of_many_sizes_hold_a_bounded_memory(cupy, pool, monkeypatch):
    from scalcg_xp._basics.fourier import fft_of

    monkeypatch.setattr("scalcg_xp._basics.fourier._FREE_BYTES", 0)
    for n in range(20_000, 20_060, 2):
        fft_of(get_backend("cupy")).rfft(cupy.zeros(n), n, -1, "backward")
    assert pool.used_bytes() < 20 * 8 * n
