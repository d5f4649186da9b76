"""The solver's CUDA kernels, against the formulas."""

import re
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest

from scalcg_xp import get_backend
from scalcg_xp._basics.cuda import load
from scalcg_xp._frontends import selftest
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
from tests.objectives import ROOT
from tests.sites import Site


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("n", [1, 31, 257, 10007])
def test_the_kernels_follow_the_formulas(cupy, n, dtype, thread_order):
    for kind in KINDS:
        check_against_formulas(Site("cupy", "fused"), n, dtype, kind)


@pytest.mark.parametrize("kind", ["scaled diagonal", "preconditioned"])
def test_float32_pairs_beside_float64_variables(cupy, kind):
    check_against_formulas(Site("cupy", "fused"), 20_001, "float64", kind)


def test_the_most_pairs_that_there_can_be(cupy):
    check_against_formulas(Site("cupy", "fused"), 40, "float64", "preconditioned", MOST_PAIRS)


def test_squares_beyond_the_range_of_float32(cupy):
    check_squares_beyond_float32(Site("cupy", "fused"), 1000)


@pytest.mark.parametrize("share_of_zeros", [0, 0.99])
def test_ordinary_float32_is_never_summed_again_in_float64(edit_source, share_of_zeros):
    again = "add_scalars_of_kind<TAKES_BOX>(own, share, flags, double(unit), v);"
    assert again in cuda_kernels.source()
    edit_source(lambda source: source.replace(again, "own.set(GG, -1e300);"))
    random = np.random.default_rng(0)
    x, g, d = random.normal(size=(3, 50_000)) * (random.random(50_000) > share_of_zeros)
    products = first_products(Site("cupy", "fused"), {"x": x, "g": x, "d": d}, g, "float32")
    assert products.gg == pytest.approx(g @ g, rel=1e-6)


def test_float32_sums_are_accurate_at_a_hundred_million(cupy):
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


def test_threads_loop_when_the_grid_is_smaller_than_the_vector(cupy, monkeypatch):
    monkeypatch.setattr(cuda_kernels, "_MOST_BLOCKS", 3)
    check_against_formulas(Site("cupy", "fused"), 10007, "float64", "plain")


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("n", [1, 31, 257, 10007])
def test_nan_and_inf_come_through(cupy, n, dtype, thread_order):
    check_non_finite(Site("cupy", "fused"), n, dtype)


@pytest.mark.parametrize("barrier", ["__syncthreads();\n        if", "__syncthreads();\n    }"])
def test_the_simulator_catches_a_removed_barrier(events, edit_source, barrier):
    assert cuda_kernels.source().count(barrier) == 1
    edit_source(lambda source: source.replace(barrier, barrier.partition(";")[2]))
    with pytest.raises(AssertionError, match="Not equal"):
        check_against_formulas(Site("cupy", "fused"), 1000, "float64", "plain")


C_NAMES = {"float32": "float", "float64": "double", "int32": "int", "int64": "long long"}


@pytest.fixture
def mismatches(cupy, events, monkeypatch):
    """Receives each argument of a raw kernel that a GPU would misread in silence."""
    found, real_module = [], cupy.RawModule

    def fits(argument, declared, size):
        if isinstance(argument, cupy.ndarray):
            return argument.flags.c_contiguous and declared == C_NAMES[argument.dtype.name] + "*"
        if isinstance(argument, np.ndarray):  # a structure
            return argument.nbytes == size
        return declared == C_NAMES.get(np.asarray(argument).dtype.name)

    def launch(kernel, grid, block, arguments):
        kernel(grid, block, arguments)
        event = events.of("launch")[-1]
        listed = re.sub(r"<.*?>| const| restrict", "", event.name).partition("(")[2].rstrip(")")
        each = zip(arguments, listed.split(", "), event.parameters, strict=True)
        found.extend(
            (event.kernel, declared) for a, declared, n in each if not fits(a, declared, n)
        )

    def checked_module(**options):
        module = real_module(**options)
        return SimpleNamespace(get_function=lambda name: partial(launch, module.get_function(name)))

    monkeypatch.setattr(cupy, "RawModule", checked_module)
    load.cache_clear()
    yield found
    load.cache_clear()


def test_every_argument_has_the_type_that_its_kernel_declares(cupy, events, mismatches):
    assert all(check.passed for check in selftest.run_checks(get_backend("cupy"), sizes=(4001,)))
    ours = {event.kernel for event in events.of("launch") if "<" in event.name}
    sources = "".join(path.read_text() for path in (ROOT / "scalcg_xp").rglob("*.cu"))
    assert ours == set(
        re.findall(r"__global__ void (?:__launch_bounds__\(.*?\))?\s*(\w+)", sources)
    )
    assert not mismatches
    total = load(cupy, 0, cuda_kernels.source(), cuda_kernels.instantiations("float,float"))
    numbers = cupy.zeros(1)
    total["total<double>"]((1,), (32,), (1, np.int32(0), np.int32(0), numbers, numbers, numbers))
    assert mismatches == [("total", "int")]
