"""The shipped CUDA source, executed on the CPU."""

import numpy as np
import pytest

from scalcg_xp._kernels import choose_kernels
from scalcg_xp._kernels.cuda import kernels as cuda_kernels
from scalcg_xp._vectors import MOST_PAIRS, Request
from scalcg_xp._vectors.kernels import Vectors
from scalcg_xp._vectors.pairs import Pairs
from tests.kernels.kernel_checks import (
    KINDS,
    check_against_formulas,
    check_non_finite,
    check_squares_beyond_float32,
    first_products,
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


@pytest.mark.parametrize("share_of_zeros", [0, 0.99])
def test_ordinary_float32_is_never_summed_again_in_float64(gpu, share_of_zeros):
    again = "add_scalars_of_kind(own, share, flags, double(unit), v);"
    assert again in cuda_kernels.source()
    gpu.edit_source = lambda source: source.replace(again, "own.set(GG, NAN);")
    random = np.random.default_rng(0)
    x, g, d = random.normal(size=(3, 50_000)) * (random.random(50_000) > share_of_zeros)
    products = first_products(Site("cupy", "fused"), {"x": x, "g": x, "d": d}, g, "float32")
    assert products.gg == pytest.approx(g @ g, rel=1e-6)


def test_float32_sums_are_accurate_at_a_hundred_million(gpu):
    """Terms of one sign and nearly one size let rounding errors add up the most."""
    random, period, repeats = np.random.default_rng(0), 10_001, 10_000
    old, new, d = random.uniform(1, 1.01, (3, period)).astype(np.float32).astype(float)
    site = Site("cupy", "fused")
    long = [site.array(np.tile(v.astype("f"), repeats), "float32") for v in (old, new, d)]
    v = Vectors(long[2], long[0], long[2], Pairs(site.xp, long[0], "float32", 0), trial_g=long[1])
    r = choose_kernels("fused", site.xp, v.x, "float32").kernels.measure(v, 0.0, Request(0.1))
    exact = [new @ new, new @ d, (new - old) @ (new - old), d @ d, old @ d]
    np.testing.assert_allclose(
        [r.gg, r.gd, r.yy, r.dd, r.origin_slope], repeats * np.array(exact), rtol=1e-7
    )


def test_threads_loop_when_the_grid_is_smaller_than_the_vector(gpu, monkeypatch):
    monkeypatch.setattr(cuda_kernels, "_MOST_BLOCKS", 3)
    check_against_formulas(Site("cupy", "fused"), 10007, "float64", "plain")


@pytest.mark.parametrize("backwards", [False, True])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("n", [1, 31, 257, 10007])
def test_nan_and_inf_come_through(gpu, n, dtype, backwards):
    gpu.backwards = backwards
    check_non_finite(Site("cupy", "fused"), n, dtype)


@pytest.mark.parametrize("barrier", ["__syncthreads();\n        if", "__syncthreads();\n    }"])
def test_the_emulator_catches_a_removed_barrier(gpu, barrier):
    assert cuda_kernels.source().count(barrier) == 1
    gpu.edit_source = lambda source: source.replace(barrier, barrier.partition(";")[2])
    with pytest.raises(AssertionError, match="Not equal"):
        check_against_formulas(Site("cupy", "fused"), 1000, "float64", "plain")


def test_the_emulator_catches_an_argument_of_the_wrong_type(gpu):
    gpu.edit_source = lambda source: source.replace("trial(long long n", "trial(int n")
    with pytest.raises(AssertionError):
        check_against_formulas(Site("cupy", "fused"), 31, "float64", "plain")
