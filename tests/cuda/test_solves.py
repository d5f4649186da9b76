"""Whole solves through the real launch code, on the stand-in for CuPy."""

import sys

import numpy as np
import pytest
from cupy._core._routines_linalg import COMPUTE_TYPE_TF32

from scalcg_xp import get_backend, minimize, problems
from scalcg_xp._frontends import selftest
from scalcg_xp._frontends.cli import main
from scalcg_xp._kernels import choice
from tests.cuda import stand_in
from tests.metrics.test_kronecker import sandwich


def events_between_evaluations(gpu, problem, **keywords):
    """The result, and what the solver did between each two evaluations after the first two."""
    if keywords.get("method", "scalcg+") == "scalcg+" and keywords.get("memory") != "full":
        keywords.setdefault("precond", "identity")  # test_costs.py bounds the default
    stretches = []

    def objective(x):
        stretches.append(list(gpu.events))
        result = problem(x)
        gpu.events.clear()
        return result

    def callback(intermediate_result):
        gpu.events.append(("iteration", 0))

    result = minimize(objective, problem.x0, jac=True, callback=callback, **keywords)
    return result, stretches[2:]


def of_kind(kind, events):
    return [detail for found, detail in events if found == kind]


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("method", ["scalcg+", "scalcg", "hager-zhang"])
@pytest.mark.usefixtures("no_search")
def test_budget_of_launches_and_transfers(gpu, method, dtype):
    diagonal = {"precond": "diagonal"} if method == "scalcg+" else {}
    problem = problems.get("design", 400, xp="cupy", dtype=dtype)
    result, stretches = events_between_evaluations(
        gpu, problem, method=method, history=True, progress=True, maxtime=1e3, **diagonal
    )
    assert result.success
    assert result.backend.kernels == "fused"
    assert result.fun == pytest.approx(_host_minimum("design", 400), abs=1e-5)
    assert sum(bool(of_kind("iteration", events)) for events in stretches) >= result.nit - 1
    renewals = 0
    for events in stretches:
        launches = [name.partition("<")[0] for name in of_kind("launch", events)]
        renews = "gram" in launches
        renewals += renews
        # The diagonal and its shadow are filled once, and the first renewal copies the base.
        usual = 6 + (renewals == 1) if renews else 3
        usual += 2 * ("__sub__" in launches)  # an audit makes its own direction and point
        assert len([name for name in launches if name != "ones"]) == usual
        first, *more = of_kind("download", events)
        assert first <= 152 + 32 * result.npairs
        assert len(more) == renews
        assert not of_kind("upload", events)
    assert sum(("launch", "__sub__") in events for events in stretches) <= 2
    assert renewals == ((result.nrestart - 1) // 10 if method == "scalcg+" else 0)


def _host_minimum(name, n):
    problem = problems.get(name, n)
    return minimize(problem, problem.x0, jac=True, gtol=1e-9).fun


@pytest.mark.parametrize("kernels", ["fused", "portable"])
@pytest.mark.parametrize("name", problems.names("bounded"))
def test_bounds_add_no_launch_or_transfer(gpu, name, kernels):
    problem, host = (problems.get(name, 100, xp=xp) for xp in ("cupy", "numpy"))
    result, stretches = events_between_evaluations(
        gpu, problem, bounds=problem.bounds, memory=0, kernels=kernels
    )
    assert result.fun == pytest.approx(minimize(host, host.x0, jac=True, bounds=host.bounds).fun)
    for events in stretches:
        assert len(of_kind("download", events)) == 1
        assert kernels == "portable" or len(of_kind("launch", events)) == 3


def test_the_portable_path_makes_one_small_transfer_per_evaluation(gpu):
    problem = problems.get("torsion", 400, xp="cupy")
    result, stretches = events_between_evaluations(gpu, problem, kernels="portable")
    assert result.success
    for events in stretches:
        (size,) = of_kind("download", events)
        assert size <= 128
        assert not of_kind("upload", events)


@pytest.mark.parametrize("kernels", ["fused", "portable"])
def test_the_grid_metric_keeps_the_vectors_on_the_device(gpu, kernels):
    problem, host = (problems.get("design", 72 * 64, xp=xp) for xp in ("cupy", "numpy"))
    result, stretches = events_between_evaluations(gpu, problem, kernels=kernels, precond=None)
    assert (result.success, result.precond) == (True, "grid")
    assert result.fun == pytest.approx(minimize(host, host.x0, jac=True).fun, rel=1e-4)
    downloads = [of_kind("download", events) for events in stretches]
    # Only a screening, a fit or a check of the symmetries makes more than one transfer.
    assert sum(len(sizes) > 1 for sizes in downloads) <= 8 + result.nit // 10
    assert max(map(max, downloads)) < problem.n
    assert kernels == "portable" or not any(
        of_kind("upload", e) for e, d in zip(stretches, downloads, strict=True) if len(d) == 1
    )


def test_the_launches_of_a_kronecker_metric_do_not_grow_with_equal_layers(gpu):
    xp = get_backend("cupy")

    def usual_events(layers):
        on_host, x0 = sandwich((12, 10))
        stretches, flat = [], xp.zeros(120 * layers)

        def objective(x):
            stretches.append(list(gpu.events))
            found = [on_host((k + 1) ** 0.1 * x[k].get()) for k in range(layers)]
            g = {k: xp.asarray((k + 1) ** 0.1 * g) for k, (_, g) in enumerate(found)}
            gpu.events.clear()
            return float(sum(f for f, _ in found)), g

        start = {k: xp.reshape(flat[120 * k : 120 * (k + 1)], x0.shape) for k in range(layers)}
        result = minimize(objective, start, jac=True, maxiter=30, precond="kronecker")
        assert result.precond == "kronecker"
        return sorted(
            (len(of_kind("launch", e)), len(of_kind("download", e))) for e in stretches[-12:]
        )[6]

    # Joining the objective's gradients takes a copy for each, up to eight.
    assert usual_events(9) == usual_events(14)
    assert usual_events(9)[1] == 1


@pytest.mark.parametrize(("kernels", "vectors"), [("fused", 7), ("portable", 11)])
def test_memory_budget(gpu, kernels, vectors):
    xp = get_backend("cupy")
    curvature, x0 = xp.linspace(1e-3, 1, 4000), xp.ones(4000)

    def objective(x):
        g = curvature * x
        return g @ x / 2, g

    before = gpu.peak_bytes = gpu.live_bytes
    result = minimize(objective, x0, jac=True, kernels=kernels, maxiter=20, precond="identity")
    assert result.nit == 20
    assert 5 <= (gpu.peak_bytes - before) / (8 * 4000) <= vectors


@pytest.mark.parametrize("layout", ["fortran", "strided"])
def test_gradients_of_any_layout(gpu, layout):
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
def test_f_may_be_a_python_float_or_wider_than_x(gpu, convert):
    problem = problems.get("torsion", 100, xp="cupy", dtype="float32")
    result = minimize(lambda x: (convert(problem(x)[0]), problem(x)[1]), problem.x0, jac=True)
    assert result.success
    assert result.fun == float(problem(result.x)[0])


def test_runs_on_the_device_of_x_and_the_current_stream(gpu):
    problem = problems.get("torsion", 100, xp="cupy", device=1)
    with stand_in.Stream("mine"):
        result = minimize(problem, problem.x0, jac=True)
    assert result.success
    assert result.x.device.id == 1
    assert gpu.places == {(1, "mine")}
    assert gpu.device == 0


def test_a_run_repeats_bit_for_bit_in_either_thread_order(gpu):
    problem = problems.get("rosenbrock", 600, xp="cupy")
    first = minimize(problem, problem.x0, jac=True, maxiter=10)
    gpu.backwards = True
    second = minimize(problem, problem.x0, jac=True, maxiter=10)
    np.testing.assert_array_equal(first.x.get(), second.x.get())


def test_a_checkpoint_moves_between_the_device_and_the_host(gpu, tmp_path):
    device, host = (problems.get("torsion", 100, xp=xp) for xp in ("cupy", "numpy"))
    minimize(device, device.x0, jac=True, maxiter=3, checkpoint=tmp_path / "run.npz")
    minimize(host, host.x0, jac=True, maxiter=6, checkpoint=tmp_path / "run.npz")
    resumed = minimize(device, device.x0, jac=True, maxiter=9, state=tmp_path / "run.npz")
    straight = minimize(host, host.x0, jac=True, maxiter=9)
    np.testing.assert_allclose(resumed.x.get(), straight.x, rtol=1e-9)


@pytest.mark.parametrize("cause", ["ROCm", "no NVRTC"])
def test_kernels_that_cannot_be_built_warn_once(gpu, monkeypatch, cause):
    monkeypatch.setattr(choice, "_failures_reported", set())
    sys.modules["cupy"].cuda.runtime.is_hip = cause == "ROCm"
    gpu.build_failure = OSError("no NVRTC")
    problem = problems.get("raydan1", 100, xp="cupy")
    with pytest.warns(RuntimeWarning, match=cause):
        minimize(problem, problem.x0, jac=True)
    result = minimize(problem, problem.x0, jac=True)
    assert result.success
    assert result.backend.kernels == "portable"
    with pytest.raises(RuntimeError, match=cause):
        minimize(problem, problem.x0, jac=True, kernels="fused")


def test_auto_takes_a_gpu_that_works(gpu, capsys):
    result = minimize(lambda x: (x @ x, 2 * x), [1.0, 2.0], jac=True, xp="auto")
    assert result.backend == "cupy on <CUDA Device 0>, fused kernels (a GPU works)"
    assert main(["info"]) == 0
    assert "cupy (a GPU works)" in capsys.readouterr().out


def test_a_full_gpu_is_an_error_unless_the_choice_was_left_open(gpu):
    gpu.failure = MemoryError("0 bytes free")
    with pytest.raises(RuntimeError, match=r"out of memory.*free some"):
        get_backend("cupy")
    result = minimize(lambda x: (x @ x, 2 * x), [1.0, 2.0], jac=True, xp="auto")
    assert result.backend.library == "numpy"
    assert "out of memory" in result.backend


def test_every_problem_is_built_on_the_device_asked_for(gpu):
    for name in problems.names() + problems.names("bounded"):
        problem = problems.get(name, 12, xp="cupy", device=1)
        assert problem(problem.x0)[1].device.id == 1


def test_the_commands_take_a_device(gpu):
    assert main(["solve", "bounded-torsion", "--n", "100", "--device", "cuda:1"]) == 0
    assert all(check.passed for check in selftest.run_checks(get_backend("cupy"), 1, (1, 257)))
    assert gpu.places == {(1, "default")}


@pytest.mark.parametrize(
    ("right", "wrong", "failing"),
    [("+= kept_y * dy", "+= kept_y * y", "kernels"), ("on.east ?", "on.west ?", "grid problems")],
)
def test_selftest_fails_on_a_wrong_kernel(gpu, right, wrong, failing):
    gpu.edit_source = lambda source: source.replace(right, wrong)
    checks = selftest.run_checks(get_backend("cupy"), sizes=(257,))
    assert failing in next(check for check in checks if not check.passed).name


def test_the_install_advice_covers_cards_that_cuda_13_dropped(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(RuntimeError, match=r"cuda13.*`cuda12` for .* older than Turing"):
        get_backend("cupy")


@pytest.mark.parametrize("kernels", ["fused", "portable"])
def test_max_step_adds_no_transfer(gpu, kernels):
    problem = problems.get("bounded-torsion", 100, xp="cupy")
    result, stretches = events_between_evaluations(
        gpu, problem, bounds=problem.bounds, memory=0, kernels=kernels, max_step=0.005
    )
    assert result.success
    assert result.nit >= abs(result.x.get() - problem.x0.get()).max() / 0.005
    for events in stretches:
        assert (len(of_kind("download", events)), of_kind("upload", events)) == (1, [])


def test_an_infinite_slope_may_hold_a_variable(gpu):
    xp = get_backend("cupy")

    def objective(x):
        on_bound = xp.asarray(np.array([True, False, False]))
        slopes = xp.where(on_bound, 0.5 / xp.sqrt(x), xp.sinh(x - 1))
        return xp.sum(xp.where(on_bound, xp.sqrt(x), xp.cosh(x - 1))), slopes

    result = minimize(objective, [1.0, 0.0, 0.5], jac=True, xp=xp, bounds=[(0, None)])
    assert result.success
    np.testing.assert_allclose(result.x.get(), [0, 1, 1], atol=1e-5)


@pytest.mark.parametrize("kernels", ["fused", "portable"])
def test_the_dense_matrix_stays_on_the_device(gpu, kernels):
    problem = problems.get("bounded-torsion", 100, xp="cupy")
    keywords = {"bounds": problem.bounds, "memory": "full", "kernels": kernels}
    result, stretches = events_between_evaluations(gpu, problem, **keywords)
    assert result.success
    for events in stretches:
        assert (len(of_kind("download", events)), of_kind("upload", events)) == (1, [])
    gpu.capacity = gpu.live_bytes + 50_000
    with pytest.raises(MemoryError, match="more than the device has"):
        minimize(problem, problem.x0, jac=True, **keywords)


@pytest.mark.parametrize("options", [{"kernels": "portable"}, {"memory": "full"}])
def test_cupys_tf32_does_not_reach_the_solvers_products(gpu, monkeypatch, options):
    problem = problems.get("nondquar", 30, xp="cupy", dtype="float32")
    expected = minimize(problem, problem.x0, jac=True, maxiter=15, **options).x.get()
    monkeypatch.setenv("CUPY_TF32", "1")
    gpu.compute_type = COMPUTE_TYPE_TF32
    result = minimize(problem, problem.x0, jac=True, maxiter=15, **options)
    np.testing.assert_array_equal(result.x.get(), expected)
    assert gpu.compute_type == COMPUTE_TYPE_TF32
