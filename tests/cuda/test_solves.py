"""Whole solves on CuPy, and what they launch, transfer and allocate."""

import sys

import numpy as np
import pytest

from scalcg_xp import get_backend, minimize, problems
from scalcg_xp._basics.precision import cupy_compute_type
from scalcg_xp._frontends import selftest
from scalcg_xp._frontends.cli import main
from scalcg_xp._kernels import choice
from tests import simulator
from tests.cuda.watching import between_evaluations, places, pretend_rocm
from tests.metrics.test_kronecker import sandwich


def events_between_evaluations(events, problem, **keywords):
    """The result, and what the solver did between each two evaluations after the first two."""
    if keywords.get("method", "scalcg+") == "scalcg+" and keywords.get("memory") != "full":
        keywords.setdefault("precond", "identity")  # test_costs.py bounds the default
    keywords["callback"] = lambda intermediate_result: None
    result, stretches = between_evaluations(events, problem, problem.x0, **keywords)
    return result, stretches[2:-1]


def assert_few_uploads(events, kernels):
    """To join the portable kernels' scalars, CuPy uploads their addresses."""
    assert sum(events.of("upload").amounts) <= (128 if kernels == "portable" else 0)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("method", ["scalcg+", "scalcg", "hager-zhang"])
@pytest.mark.usefixtures("no_search")
def test_budget_of_launches_and_transfers(events, method, dtype):
    diagonal = {"precond": "diagonal"} if method == "scalcg+" else {}
    problem = problems.get("design", 400, xp="cupy", dtype=dtype)
    result, stretches = events_between_evaluations(
        events, problem, method=method, history=True, progress=True, maxtime=1e3, **diagonal
    )
    assert result.success
    assert result.backend.kernels == "fused"
    assert result.fun == pytest.approx(_host_minimum("design", 400), abs=1e-5)
    renewals = audits = 0
    for each in stretches:
        launches = [event.kernel for event in each.launches]
        renews = "gram" in launches
        is_audit = any(name.startswith("cupy_subtract") for name in launches)
        renewals += renews
        audits += is_audit
        # The diagonal and its shadow are filled once, and the first renewal copies the base.
        usual = 6 + (renewals == 1) if renews else 3
        usual += 2 * is_audit  # it makes its own direction and point
        usual -= is_audit and "advance" not in launches  # no step follows a confirming search
        assert len([name for name in launches if name != "cupy_fill"]) == usual
        first, *more = each.of("download").amounts
        assert first <= 152 + 32 * result.npairs
        assert len(more) == renews
        assert not each.of("upload")
    assert audits <= 2
    assert renewals == ((result.nrestart - 1) // 10 if method == "scalcg+" else 0)


def _host_minimum(name, n):
    problem = problems.get(name, n)
    return minimize(problem, problem.x0, jac=True, gtol=1e-9).fun


@pytest.mark.parametrize("kernels", ["fused", "portable"])
@pytest.mark.parametrize("name", problems.names("bounded"))
def test_bounds_add_no_launch_or_transfer(events, name, kernels):
    problem, host = (problems.get(name, 100, xp=xp) for xp in ("cupy", "numpy"))
    result, stretches = events_between_evaluations(
        events, problem, bounds=problem.bounds, memory=0, kernels=kernels
    )
    assert result.fun == pytest.approx(minimize(host, host.x0, jac=True, bounds=host.bounds).fun)
    for each in stretches:
        assert len(each.of("download").amounts) == 1
        assert kernels == "portable" or len(each.launches) == 3


def test_the_portable_path_makes_one_small_transfer_per_evaluation(events):
    problem = problems.get("torsion", 400, xp="cupy")
    result, stretches = events_between_evaluations(events, problem, kernels="portable")
    assert result.success
    for each in stretches:
        (size,) = each.of("download").amounts
        assert size <= 128
        assert_few_uploads(each, "portable")


@pytest.mark.parametrize("kernels", ["fused", "portable"])
def test_the_grid_metric_keeps_the_vectors_on_the_device(events, kernels):
    problem, host = (problems.get("design", 72 * 64, xp=xp) for xp in ("cupy", "numpy"))
    result, stretches = events_between_evaluations(events, problem, kernels=kernels, precond=None)
    assert (result.success, result.precond) == (True, "grid")
    assert result.fun == pytest.approx(minimize(host, host.x0, jac=True).fun, rel=1e-4)
    downloads = [each.of("download").amounts for each in stretches]
    # Only a screening, a fit or a check of the symmetries makes more than one transfer.
    assert sum(len(sizes) > 1 for sizes in downloads) <= 8 + result.nit // 10
    assert max(map(max, downloads)) < problem.n
    assert kernels == "portable" or not any(
        e.of("upload") for e, d in zip(stretches, downloads, strict=True) if len(d) == 1
    )


def test_the_launches_of_a_kronecker_metric_do_not_grow_with_equal_layers(events):
    xp = get_backend("cupy")

    def usual_events(layers):
        on_host, x0 = sandwich((12, 10))
        flat = xp.zeros(120 * layers)

        def objective(x):
            found = [on_host((k + 1) ** 0.1 * x[k].get()) for k in range(layers)]
            g = {k: xp.array((k + 1) ** 0.1 * g, order="C") for k, (_, g) in enumerate(found)}
            return float(sum(f for f, _ in found)), g

        start = {k: xp.reshape(flat[120 * k : 120 * (k + 1)], x0.shape) for k in range(layers)}
        result, stretches = between_evaluations(
            events, objective, start, maxiter=30, precond="kronecker"
        )
        assert result.precond == "kronecker"
        return sorted((len(e.launches), len(e.of("download"))) for e in stretches[-13:-1])[6]

    # Joining the objective's gradients takes a copy for each, up to eight.
    assert usual_events(9) == usual_events(14)
    assert usual_events(9)[1] == 1


@pytest.mark.parametrize(("kernels", "vectors"), [("fused", 7), ("portable", 11)])
def test_memory_budget(pool, kernels, vectors):
    xp = get_backend("cupy")
    curvature, x0 = xp.linspace(1e-3, 1, 4096), xp.ones(4096)

    def objective(x):
        g = curvature * x
        return (g[None, :] @ x)[0] / 2, g  # with no temporary

    before = pool.start_peak()
    result = minimize(objective, x0, jac=True, kernels=kernels, maxiter=20, precond="identity")
    assert result.nit == 20
    assert 5 <= (pool.peak_bytes - before) / (8 * 4096) <= vectors + 0.1  # scalars


@pytest.mark.parametrize("layout", ["fortran", "strided"])
def test_gradients_of_any_layout(cupy, layout):
    xp = get_backend("cupy")
    shape = (5, 7) if layout == "fortran" else (35,)
    target = np.arange(35.0).reshape(shape)
    weight, centre = xp.asarray(1 + target / 9), xp.asarray(target)

    def objective(x):
        g = weight * (x - centre)
        odd = xp.asfortranarray(g) if layout == "fortran" else xp.stack([g, -g], axis=1)[:, 0]
        return xp.sum(g * (x - centre)) / 2, odd

    result = minimize(objective, np.zeros(shape), jac=True, xp="cupy")
    np.testing.assert_allclose(result.x.get(), target, atol=1e-5)


@pytest.mark.parametrize("convert", [float, lambda f: f.astype(np.float64)])
def test_f_may_be_a_python_float_or_wider_than_x(cupy, convert):
    problem = problems.get("torsion", 100, xp="cupy", dtype="float32")
    result = minimize(lambda x: (convert(problem(x)[0]), problem(x)[1]), problem.x0, jac=True)
    assert result.success
    assert result.fun == float(problem(result.x)[0])


def test_a_run_repeats_bit_for_bit_in_either_thread_order(events):
    problem = problems.get("rosenbrock", 600, xp="cupy")
    first = minimize(problem, problem.x0, jac=True, maxiter=10)
    simulator.settings.backwards = True
    second = minimize(problem, problem.x0, jac=True, maxiter=10)
    np.testing.assert_array_equal(first.x.get(), second.x.get())


@pytest.mark.parametrize("cause", ["ROCm", "no NVRTC"])
def test_kernels_that_cannot_be_built_warn_once(cupy, no_compiler, monkeypatch, cause):
    monkeypatch.setattr(choice, "_failures_reported", set())
    if cause == "ROCm":
        pretend_rocm(cupy, monkeypatch)
    problem = problems.get("raydan1", 100, xp="cupy")
    with pytest.warns(RuntimeWarning, match=cause):
        minimize(problem, problem.x0, jac=True)
    result = minimize(problem, problem.x0, jac=True)
    assert result.success
    assert result.backend.kernels == "portable"
    with pytest.raises(RuntimeError, match=cause):
        minimize(problem, problem.x0, jac=True, kernels="fused")


def test_auto_takes_a_gpu_that_works(cupy, capsys):
    result = minimize(lambda x: (x @ x, 2 * x), [1.0, 2.0], jac=True, xp="auto")
    assert result.backend == "cupy on <CUDA Device 0>, fused kernels (a GPU works)"
    assert main(["info"]) == 0
    assert "cupy (a GPU works)" in capsys.readouterr().out


def test_a_full_gpu_is_an_error_unless_the_choice_was_left_open(pool):
    pool.leave(1)
    with pytest.raises(RuntimeError, match=r"out of memory.*free some"):
        get_backend("cupy")
    result = minimize(lambda x: (x @ x, 2 * x), [1.0, 2.0], jac=True, xp="auto")
    assert result.backend.library == "numpy"
    assert "out of memory" in result.backend


def test_every_problem_is_built_on_the_device_asked_for(events):
    for name in problems.names() + problems.names("bounded"):
        problem = problems.get(name, 12, xp="cupy", device=1)
        assert problem(problem.x0)[1].device.id == 1


def test_the_commands_take_a_device(events):
    xp = get_backend("cupy")  # which tries the current device
    events.clear()
    assert main(["solve", "bounded-torsion", "--n", "100", "--device", "cuda:1"]) == 0
    assert all(check.passed for check in selftest.run_checks(xp, 1, (1, 257)))
    assert places(events) == {(1, 0)}


@pytest.mark.parametrize(
    ("right", "wrong", "failing"),
    [("+= kept_y * dy", "+= kept_y * y", "kernels"), ("on.east ?", "on.west ?", "grid problems")],
)
def test_selftest_fails_on_a_wrong_kernel(edit_source, right, wrong, failing):
    edit_source(lambda source: source.replace(right, wrong))
    checks = selftest.run_checks(get_backend("cupy"), sizes=(257,))
    assert failing in next(check for check in checks if not check.passed).name


def test_the_install_advice_covers_cards_that_cuda_13_dropped(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(RuntimeError, match=r"cuda13.*`cuda12` for .* older than Turing"):
        get_backend("cupy")


@pytest.mark.parametrize("kernels", ["fused", "portable"])
def test_max_step_adds_no_transfer(events, kernels):
    problem = problems.get("bounded-torsion", 100, xp="cupy")
    result, stretches = events_between_evaluations(
        events, problem, bounds=problem.bounds, memory=0, kernels=kernels, max_step=0.005
    )
    assert result.success
    assert result.nit >= abs(result.x.get() - problem.x0.get()).max() / 0.005
    for each in stretches:
        assert len(each.of("download")) == 1
        assert_few_uploads(each, kernels)


def test_an_infinite_slope_may_hold_a_variable(cupy):
    xp = get_backend("cupy")

    def objective(x):
        on_bound = xp.asarray(np.array([True, False, False]))
        slopes = xp.where(on_bound, 0.5 / xp.sqrt(x), xp.sinh(x - 1))
        return xp.sum(xp.where(on_bound, xp.sqrt(x), xp.cosh(x - 1))), slopes

    result = minimize(objective, [1.0, 0.0, 0.5], jac=True, xp=xp, bounds=[(0, None)])
    assert result.success
    np.testing.assert_allclose(result.x.get(), [0, 1, 1], atol=1e-5)


@pytest.mark.parametrize("kernels", ["fused", "portable"])
def test_the_dense_matrix_stays_on_the_device(events, pool, kernels):
    problem = problems.get("bounded-torsion", 100, xp="cupy")
    keywords = {"bounds": problem.bounds, "memory": "full", "kernels": kernels}
    result, stretches = events_between_evaluations(events, problem, **keywords)
    assert result.success
    for each in stretches:
        assert len(each.of("download")) == 1
        assert_few_uploads(each, kernels)
    pool.leave(50_000)
    with pytest.raises(MemoryError, match="more than the device has"):
        minimize(problem, problem.x0, jac=True, **keywords)


@pytest.mark.parametrize("options", [{"kernels": "portable"}, {"memory": "full"}])
def test_cupys_tf32_does_not_reach_the_solvers_products(cupy, monkeypatch, options):
    problem = problems.get("nondquar", 30, xp="cupy", dtype="float32")
    expected = minimize(problem, problem.x0, jac=True, maxiter=15, **options).x.get()
    monkeypatch.setenv("CUPY_TF32", "1")
    with cupy_compute_type(tf32 := cupy._core._routines_linalg.COMPUTE_TYPE_TF32):
        result = minimize(problem, problem.x0, jac=True, maxiter=15, **options)
        assert cupy._core.get_compute_type(np.float32) == tf32
    np.testing.assert_array_equal(result.x.get(), expected)
