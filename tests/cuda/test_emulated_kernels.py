"""The shipped CUDA source, executed on the CPU."""

import pytest

from scalcg_xp._vectors import MOST_PAIRS, fused_cuda
from tests.kernel_checks import (
    KINDS,
    check_against_formulas,
    check_non_finite,
    check_squares_beyond_float32,
)
from tests.sites import Site


@pytest.mark.parametrize("backwards", [False, True])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("n", [1, 31, 257, 10007])
def test_the_kernels_follow_the_formulas(gpu, n, dtype, backwards):
    gpu.backwards = backwards
    for kind in KINDS:
        check_against_formulas(Site("cupy", "fused"), n, dtype, kind)


@pytest.mark.parametrize("kind", ["scaled diagonal", "preconditioned"])
def test_float32_pairs_beside_float64_variables(gpu, kind):
    check_against_formulas(Site("cupy", "fused"), 20_001, "float64", kind)


def test_the_most_pairs_that_there_can_be(gpu):
    check_against_formulas(Site("cupy", "fused"), 40, "float64", "preconditioned", MOST_PAIRS)


def test_squares_beyond_the_range_of_float32(gpu):
    check_squares_beyond_float32(Site("cupy", "fused"), 1000)


def test_threads_loop_when_the_grid_is_smaller_than_the_vector(gpu, monkeypatch):
    monkeypatch.setattr(fused_cuda, "_MOST_BLOCKS", 3)
    check_against_formulas(Site("cupy", "fused"), 10007, "float64", "plain")


@pytest.mark.parametrize("backwards", [False, True])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("n", [1, 31, 257, 10007])
def test_nan_and_inf_come_through(gpu, n, dtype, backwards):
    gpu.backwards = backwards
    check_non_finite(Site("cupy", "fused"), n, dtype)


@pytest.mark.parametrize("barrier", ["__syncthreads();\n        if", "__syncthreads();\n    }"])
def test_the_emulator_catches_a_removed_barrier(gpu, barrier):
    assert fused_cuda.source().count(barrier) == 1
    gpu.edit_source = lambda source: source.replace(barrier, barrier.partition(";")[2])
    with pytest.raises(AssertionError, match="Not equal"):
        check_against_formulas(Site("cupy", "fused"), 1000, "float64", "plain")


def test_the_emulator_catches_an_argument_of_the_wrong_type(gpu):
    gpu.edit_source = lambda source: source.replace("trial(long long n", "trial(int n")
    with pytest.raises(AssertionError):
        check_against_formulas(Site("cupy", "fused"), 31, "float64", "plain")
