"""The shipped CUDA source, executed on the CPU."""

import pytest

from scalcg_xp._vectors import fused_cuda
from tests.kernel_checks import check_against_portable, check_non_finite
from tests.sites import Site


@pytest.mark.parametrize("backwards", [False, True])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("n", [1, 31, 257, 10007])
def test_agrees_with_the_portable_kernels(gpu, n, dtype, backwards):
    gpu.backwards = backwards
    for scaled in (False, True):
        check_against_portable(Site("cupy", "fused"), n, dtype, scaled)


def test_threads_loop_when_the_grid_is_smaller_than_the_vector(gpu, monkeypatch):
    monkeypatch.setattr(fused_cuda, "_MOST_BLOCKS", 3)
    check_against_portable(Site("cupy", "fused"), 10007, "float64", scaled=False)


@pytest.mark.parametrize("backwards", [False, True])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("n", [1, 31, 257, 10007])
def test_nan_and_inf_come_through(gpu, n, dtype, backwards):
    gpu.backwards = backwards
    check_non_finite(Site("cupy", "fused"), n, dtype)


def test_the_emulator_catches_a_removed_barrier(gpu):
    assert fused_cuda.source().count("__syncthreads();") == 1
    gpu.edit_source = lambda source: source.replace("__syncthreads();", "")
    with pytest.raises(AssertionError, match="Not equal"):
        check_against_portable(Site("cupy", "fused"), 1000, "float64", scaled=False)


def test_the_emulator_catches_an_argument_of_the_wrong_type(gpu):
    gpu.edit_source = lambda source: source.replace("trial(long long n", "trial(int n")
    with pytest.raises(AssertionError):
        check_against_portable(Site("cupy", "fused"), 31, "float64", scaled=False)
