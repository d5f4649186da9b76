"""Older libraries, several GPUs, ROCm and older cards."""

import sys
import threading
import types
import warnings

import numpy as np
import pytest
import torch

from gpu_bench.measuring.device_checks import checks_for
from gpu_bench.measuring.devices import Device
from scalcg_xp import get_backend, minimize, problems
from scalcg_xp._basics import backend, versions
from scalcg_xp._basics.precision import cupy_compute_type
from scalcg_xp._frontends import selftest
from scalcg_xp._frontends.cli import main
from scalcg_xp._kernels import choice
from tests import simulator
from tests.cuda.watching import places, pretend_rocm


def bowl(x):
    return (x - 1) @ (x - 1), 2 * (x - 1)


@pytest.fixture
def old_cupy(cupy, monkeypatch):
    monkeypatch.setattr(cupy, "__version__", "13.6.0")
    monkeypatch.setattr(choice, "_failures_reported", set())
    versions.check_version.cache_clear()
    return cupy


def test_an_old_cupy_is_passed_over_or_refused_with_the_command(old_cupy, monkeypatch):
    command = r'13.6.0 is older .* pip install -U "cupy-cuda\w+>=14'
    assert "13.6.0 is older" in minimize(bowl, np.zeros(2), jac=True, xp="auto").backend
    for x0, xp in ((np.zeros(2), "cupy"), (old_cupy.zeros(2), None)):
        with pytest.raises(RuntimeError, match=command):
            minimize(bowl, x0, jac=True, xp=xp)
    monkeypatch.setattr(choice, "_portable", lambda *arguments: (None, None))
    on_cuda = types.SimpleNamespace(device=torch.device("cuda", 0), shape=(9,))
    with pytest.warns(RuntimeWarning, match=command):
        assert choice.choose_kernels("auto", get_backend("torch"), on_cuda, "float32").reason


def test_a_cupy_that_is_there_gets_no_second_one_on_top(monkeypatch, tmp_path):
    (tmp_path / "cupy.py").write_text("raise ImportError('undefined symbol')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "cupy", raising=False)
    assert "cuda13" not in backend.gpu_obstacle()
    monkeypatch.setattr(backend, "cupy_packages", lambda: ["cupy-cuda12x", "cupy-cuda13x"])
    assert "pip uninstall cupy-cuda12x cupy-cuda13x" in backend.gpu_obstacle()


@pytest.mark.parametrize("xp", ["auto", "cupy"])
def test_a_full_first_gpu_leaves_the_second_in_use(events, pool, xp):
    simulator.settings.capacities[0] = 0
    problem = problems.get("torsion", 100, xp=xp, device=1)
    assert minimize(problem, problem.x0.get(), jac=True, xp=xp, device=1).backend.library == "cupy"
    assert main(["solve", "torsion", "--n", "100", "--backend", xp, "--device", "1"]) == 0
    assert places(events) == {(1, 0)}
    assert "out of memory" in minimize(bowl, np.zeros(2), jac=True, xp="auto").backend


def test_on_rocm_the_checks_take_the_kernels_that_a_solve_gets(cupy, monkeypatch):
    pretend_rocm(cupy, monkeypatch)
    monkeypatch.setattr(choice, "_failures_reported", set())
    xp = get_backend("cupy")
    with pytest.warns(RuntimeWarning, match="ROCm"):
        assert minimize(bowl, xp.zeros(3), jac=True).backend.kernels == "portable"
    assert selftest.kernels_to_check(xp, None)[0] == "portable"
    with warnings.catch_warnings(action="ignore"):  # the problems say so too
        assert all(check.passed for check in selftest.run_checks(xp, None, (257,)))
    found = checks_for(Device("cupy"), 400)
    assert not any("registers" in name for name in found)
    assert found["a subnormal bound holds"]().passed


@pytest.mark.parametrize(("device", "passed"), [("2", None), ("0", True)], ids=["T4", "A100"])
def test_the_check_of_tf32_says_when_it_can_show_nothing(events, device, passed):
    check = checks_for(Device("cupy", device), 400)["TF32 and autocast change no iterate"]
    assert check().passed == passed


def test_two_threads_leave_cupys_compute_type_as_it_was(cupy):
    before = cupy._core.get_compute_type(np.float32)
    inside, left = threading.Event(), threading.Event()

    def second():
        inside.wait()
        with cupy_compute_type(before + 1):
            left.wait()

    (thread := threading.Thread(target=second)).start()
    with cupy_compute_type(before + 1):
        inside.set()
        thread.join(0.1)
    left.set()
    thread.join()
    assert cupy._core.get_compute_type(np.float32) == before


@pytest.mark.parametrize(
    "text", ["CUFFT_ALLOC_FAILED", "INTERNAL: Failed to create cuFFT batched plan with scratch"]
)
def test_what_is_freed_goes_back_to_the_device_for_cufft(cupy, pool, text):
    def objective(x):
        idle.append(pool.free_bytes())
        if len(idle) == 5:
            cupy.empty(10**6)
            raise RuntimeError(text)
        return problem(x)

    problem, idle = problems.get("rosenbrock", 10, xp="cupy"), []
    cupy.fft.rfft(problem.x0)
    assert minimize(objective, problem.x0, jac=True).success
    assert idle[5] < 10**6
    assert cupy.fft.config.get_plan_cache().get_curr_size() == 0
