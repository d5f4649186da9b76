import copy
import functools
import gc
import importlib.metadata
import os

# Set before JAX is imported.
os.environ["JAX_ENABLE_X64"] = "1"
os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
# Compiling takes nearly all of JAX's time here. One test in test_jax.py runs optimized code.
os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=0"
if importlib.metadata.version("jaxlib").startswith("0.10."):  # XLA aborts on a flag that it lacks
    os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"
os.environ["MPLBACKEND"] = "agg"
# The idle threads of BLAS and torch, and idle MPI ranks, would spin on the other worker's core.
os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ["MPIR_CVAR_ENABLE_HEAVY_YIELD"] = "1"
os.environ["NUMBA_NUM_THREADS"] = "2"

import pytest
from hypothesis import HealthCheck, settings

from tests import simulator

if simulator.is_chosen():
    simulator.activate()

from scalcg_xp import minimize
from scalcg_xp._basics.backend import gpu_obstacle
from tests.sites import SITES, why_no_cupy

pytest.register_assert_rewrite(
    "tests.problems.grid_checks",
    "tests.kernels.kernel_checks",
    "tests.metrics.graph_checks",
    "tests.objectives",
)
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_configure():
    if simulator.is_chosen() and (fault := gpu_obstacle()):  # which must not pass for a skip
        raise pytest.UsageError(f"The simulated device should work here, but {fault}.")


def pytest_report_header():
    if reason := why_no_cupy():
        return f"CuPy's tests are skipped: {reason}"
    return f"CuPy runs on {'the simulated device' if simulator.is_chosen() else 'a real card'}"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        _mark_devices(item)
        # Tests that share something compiled or launched go to one worker, so it is made once.
        for group in ("distributed", "jax", "fused"):
            if group in item.nodeid:
                item.add_marker(pytest.mark.xdist_group(group))
                break


def _mark_devices(item):
    """A test says which device it needs by its fixtures."""
    reason = None
    if "cupy" in item.fixturenames:
        item.add_marker(pytest.mark.gpu)
        reason = why_no_cupy()
    if "events" in item.fixturenames:
        item.add_marker(pytest.mark.simulator)
        if not simulator.is_chosen():
            reason = simulator.obstacle() or "beside a real card, the simulator needs CUDA_SIM=1"
    if reason:
        item.add_marker(pytest.mark.skip(reason))


def pytest_collection_finish():
    """Compilers make many objects, and each full collection would walk all of torch and JAX."""
    gc.freeze()
    gc.set_threshold(50_000, 20, 20)


@pytest.fixture(params=SITES, ids=str)
def site(request):
    return request.param


@pytest.fixture(
    params=[(m, k) for m in ("scalcg+", "scalcg") for k in ("portable", "fused")], ids="-".join
)
def solve(request):
    """`minimize` with jac=True, for both SCALCG methods on both kinds of kernels."""
    method, kernels = request.param
    return functools.partial(minimize, jac=True, method=method, kernels=kernels)


@pytest.fixture
def no_search(monkeypatch):
    """For the cost of the iterations between two reviews. cuda/test_costs.py counts whole runs."""
    monkeypatch.setattr("scalcg_xp._metrics.learning.search.Search.observe", lambda *_: None)


@pytest.fixture
def cupy():
    """The real CuPy, on a real card or on the simulated device."""
    import cupy

    return cupy


@pytest.fixture
def events(cupy):
    """What the test asks of the simulated device. Its settings are put back afterward."""
    usual = copy.deepcopy(vars(simulator.settings))
    with simulator.recording() as all_events, simulator.recording() as own:
        yield own
    vars(simulator.settings).update(usual)
    assert not all_events.of("fault")
