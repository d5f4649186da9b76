"""The grid problems on large arrays in host memory."""

import math
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from torch.autograd import forward_ad

from scalcg_xp import problems
from tests.objectives import run_script
from tests.problems.grid_checks import (
    GRIDS,
    check_against_the_definition,
    check_that_nan_and_inf_show,
    rough_point,
)
from tests.sites import Site

HOST = Site("numpy", "fused")
ONE_BAND, FIVE_BANDS = 331 * 307, 1103 * 1009


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("name", GRIDS)
def test_a_loop_agrees_with_the_definition(name, dtype):
    check_against_the_definition(HOST, name, FIVE_BANDS if dtype == "float64" else ONE_BAND, dtype)


@pytest.mark.parametrize("name", GRIDS[:4])
def test_nan_and_inf_show(name):
    check_that_nan_and_inf_show(HOST, name, ONE_BAND)


@pytest.mark.parametrize("name", GRIDS)
def test_a_loop_allocates_only_the_gradient(name):
    problem = problems.get(name, ONE_BAND)
    problem(problem.x0)
    tracemalloc.start()
    problem(problem.x0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 1 < peak / problem.x0.nbytes < 1.1


def test_f_is_as_accurate_as_a_pairwise_sum():
    """Peers that fit their steps to f alone take twice as long if it is a few roundings off."""
    problem, random = problems.get("torsion", 500**2), np.random.default_rng(0)
    errors = []
    for _ in range(10):
        x = problem.x0 * random.uniform(1, 1.001, problem.n)
        f, g = problem(x)
        errors.append(f - math.fsum(x * (g - 5 / 501**2)) / 2)
    assert np.abs(errors).max() <= 3 * np.spacing(abs(f))


def test_f_does_not_depend_on_the_threads_or_the_callers(monkeypatch):
    problem, x = problems.get("design", FIVE_BANDS), rough_point(FIVE_BANDS)
    monkeypatch.setenv("NUMBA_NUM_THREADS", "2")
    with ThreadPoolExecutor(3) as pool:
        values = {f for f, _ in pool.map(problem, [x] * 6)}
    monkeypatch.setattr("scalcg_xp._basics.threads.thread_count", lambda: 1)
    assert values == {problem(x)[0]}


def test_points_of_another_layout_or_dtype():
    problem, x = problems.get("bearing", ONE_BAND), rough_point(ONE_BAND)
    f, g = problem(x)
    np.testing.assert_array_equal(problem(np.repeat(x, 2)[::2])[1], g)
    assert problem(x.astype(np.float32))[0] == pytest.approx(f, rel=1e-5)
    assert problem(x + 1e-20j * g)[0].imag == pytest.approx(1e-20 * (g @ g), rel=1e-9, abs=0)


def test_without_numba_the_definition_serves():
    job = run_script(f"""
        import sys
        sys.modules["numba"] = None
        from scalcg_xp import problems
        problem = problems.get("torsion", {ONE_BAND})
        print(problem(problem.x0)[0])
    """)
    problem = problems.get("torsion", ONE_BAND)
    assert float(job.stdout) == pytest.approx(problem(problem.x0)[0], rel=1e-13)


@pytest.mark.parametrize("name", ["torsion", "design"])
def test_torch_tensors_get_the_loop(name, monkeypatch):
    monkeypatch.setattr("scalcg_xp.problems._grids._diffusion", lambda *arguments: None)
    monkeypatch.setattr(torch, "zeros", None)
    on_torch, on_numpy = (problems.get(name, ONE_BAND, xp=xp) for xp in ("torch", "numpy"))
    (f, g), (true_f, true_g) = on_torch(on_torch.x0), on_numpy(on_numpy.x0)
    assert (f.shape, f.dtype, f.item()) == ((), torch.float64, true_f)
    np.testing.assert_array_equal(g.numpy(), true_g)


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
def test_torch_can_still_differentiate_a_problem():
    problem = problems.get("torsion", ONE_BAND, xp="torch")
    x, g = problem.x0, problem(problem.x0)[1]
    leaf = x.clone().requires_grad_()
    torch.testing.assert_close(torch.autograd.grad(problem(leaf)[0], leaf)[0], g)
    torch.testing.assert_close(torch.vmap(problem)(x[None])[1][0], g)
    with forward_ad.dual_level():
        slope = forward_ad.unpack_dual(problem(forward_ad.make_dual(x, g))[0]).tangent
    torch.testing.assert_close(slope, g @ g)
