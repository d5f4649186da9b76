import functools
import os

# Set before JAX is imported.
os.environ["JAX_ENABLE_X64"] = "1"
os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
os.environ["MPLBACKEND"] = "agg"

import pytest
from hypothesis import HealthCheck, settings

from scalcg_xp import minimize
from tests.sites import SITES

pytest.register_assert_rewrite(
    "tests.problems.grid_checks", "tests.vectors.kernel_checks", "tests.objectives"
)
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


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
