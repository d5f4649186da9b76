import sys

import dask.array
import jax
import numpy as np
import pytest
import torch

from scalcg_xp import get_backend, minimize
from scalcg_xp._basics.arrays import library_name, library_of, to_host
from scalcg_xp._basics.backend import gpu_obstacle
from tests.objectives import run_script


def sphere(x):
    return (x * x).sum(), 2 * x


@pytest.mark.parametrize("method", ["scalcg+", "scalcg"])
def test_solves_in_the_library_and_dtype_of_x0(site, method):
    for dtype in site.dtypes:
        problem = site.problem("torsion", 100, dtype)
        before = to_host(problem.x0).copy()
        result = site.minimize(problem, problem.x0, method=method)
        assert result.success
        assert result.fun == pytest.approx(-0.4277449739, abs=1e-9 if dtype == "float64" else 1e-5)
        assert (result.backend.library, result.backend.kernels) == (site.library, site.kernels)
        for array in (result.x, result.jac):
            assert type(array) is type(problem.x0)
            assert (array.dtype, array.device) == (problem.x0.dtype, problem.x0.device)
        f, g = problem(result.x)
        assert type(result.fun) is float
        assert result.fun == float(f)
        np.testing.assert_array_equal(to_host(result.jac), to_host(g))
        np.testing.assert_array_equal(to_host(problem.x0), before)


@pytest.mark.parametrize("shape", [(), (1,), (2, 3), (2, 1, 4)])
def test_x_of_any_shape(site, shape):
    target = np.arange(np.prod(shape)).reshape(shape) + 1.5
    xp, centre = site.xp, site.array(target)

    def objective(x):
        assert tuple(x.shape) == shape
        return xp.sum(centre * (x - centre) ** 2), 2 * centre * (x - centre)

    result = site.minimize(objective, site.array(np.zeros(shape)), x_scale=target**-0.5)
    assert tuple(result.x.shape) == tuple(result.jac.shape) == shape
    np.testing.assert_allclose(to_host(result.x), target, atol=1e-4)


def test_complex_variables(site):
    dtype = {"float64": "complex128", "float32": "complex64"}[site.dtypes[0]]
    xp, target = site.xp, site.array([1, 1j, 2 - 3j], dtype)
    result = site.minimize(
        lambda z: (xp.sum(xp.abs(z - target) ** 2), 2 * (z - target)), 0 * target
    )
    assert result.x.dtype == target.dtype
    np.testing.assert_allclose(to_host(result.x), to_host(target), atol=1e-4)


def test_points_that_the_objective_keeps_are_never_written_again(site):
    problem, kept = site.problem("rosenbrock", 20), []

    def objective(x):
        f, g = problem(x)
        kept.extend((array, to_host(array).copy()) for array in (x[3:], g))
        return f, g

    site.minimize(objective, problem.x0, maxiter=10)
    assert len(kept) > 20
    for array, values in kept:
        np.testing.assert_array_equal(to_host(array), values)


def test_resuming_is_exact(site):
    problem = site.problem("design", 100)
    first = site.minimize(problem, problem.x0, maxiter=5)
    resumed = site.minimize(problem, problem.x0, maxiter=12, state=first.state)
    straight = site.minimize(problem, problem.x0, maxiter=12)
    np.testing.assert_array_equal(to_host(resumed.x), to_host(straight.x))


def test_x0_is_moved_once(site):
    seen = set()

    def objective(x):
        seen.add((library_of(x), x.dtype == site.xp.float32))
        return site.xp.sum(x * x), 2 * x

    for x0 in ([1, 2], np.arange(4.0)[::-2], torch.ones(2), jax.numpy.ones(2)):
        result = site.minimize(objective, x0, xp=site.xp, device=site.device, dtype=np.float32)
        assert result.success
    assert seen == {(site.library, True)}


@pytest.mark.parametrize("module", [np, torch, jax, jax.numpy])
def test_backends_by_module_name_or_namespace(module):
    xp = get_backend(module)
    assert xp is get_backend(module.__name__) is get_backend(xp)
    assert library_name(xp) == module.__name__.partition(".")[0]


def test_auto_says_what_it_took_and_why():
    result = minimize(sphere, [1.0], jac=True, xp="auto")
    obstacle = gpu_obstacle()
    assert result.backend.library == ("numpy" if obstacle else "cupy")
    assert (obstacle or "a GPU works") in result.backend


def test_cupy_without_cupy_is_an_error(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(RuntimeError, match=r"not installed.*cuda13"):
        minimize(sphere, [1.0], jac=True, xp="cupy")
    assert library_name(get_backend("auto")) == "numpy"


def test_cupy_without_a_device_is_an_error(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    job = run_script("import scalcg_xp; scalcg_xp.get_backend('cupy')", check=False)
    assert "RuntimeError: Cannot run on CuPy" in job.stderr


def test_lazy_arrays_are_refused():
    for keywords in ({"x0": dask.array.ones(3)}, {"x0": [1.0], "xp": dask.array}):
        with pytest.raises(TypeError, match=r"lazy.*compute"):
            minimize(sphere, jac=True, **keywords)


def test_jax_tracers_are_refused():
    x0 = jax.numpy.ones(2)
    with pytest.raises(TypeError, match="tracer"):
        jax.jit(lambda x: minimize(sphere, x, jac=True).x)(x0)
    with pytest.raises(TypeError, match="tracer"):
        jax.grad(lambda c: minimize(lambda x: sphere(x - c), x0, jac=True).fun)(1.0)


def test_float64_on_a_device_without_it():
    import array_api_strict as xp

    with pytest.raises(ValueError, match="no float64 on this device"):
        minimize(sphere, [1.0], jac=True, xp=xp, device=xp.Device("no_float64"), dtype="float64")


def test_jax_in_its_default_precision(monkeypatch):
    monkeypatch.delenv("JAX_ENABLE_X64")
    run_script("""
        from scalcg_xp import minimize
        res = minimize(lambda x: ((x - 2) ** 2).sum(), [0.0, 1.0], xp="jax")
        assert res.success and res.x.dtype == "float32", res
    """)
