"""The problems on CuPy, with their own kernels."""

import numpy as np
import pytest

from scalcg_xp import get_backend, problems
from tests.cuda.watching import places
from tests.problems.grid_checks import (
    GRIDS,
    check_against_the_definition,
    check_that_nan_and_inf_show,
    rough_point,
)
from tests.sites import Site

DEVICE = Site("cupy", "fused")
SIX_TILES = 263 * 67


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("name", GRIDS)
def test_a_kernel_agrees_with_the_definition(cupy, name, dtype):
    for n in (2, 3, 12, 256 * 64, SIX_TILES):
        check_against_the_definition(DEVICE, name, n, dtype)


@pytest.mark.parametrize("name", GRIDS[:4])
def test_nan_and_inf_show(cupy, name):
    check_that_nan_and_inf_show(DEVICE, name, 400)


@pytest.mark.parametrize("name", GRIDS)
def test_two_launches_one_vector_and_no_transfer(cupy, events, pool, name):
    with cupy.cuda.Device(1):
        problem = problems.get(name, SIX_TILES, xp="cupy")
        stream, before = cupy.cuda.Stream(), pool.start_peak()
        events.clear()
        with stream:
            f, _ = problem(problem.x0)
    assert len(events.launches) == 2
    assert not events.of("upload", "download")
    assert 1 < (pool.peak_bytes - before) / (8 * SIX_TILES) < 1.02
    assert (places(events), f.device.id) == ({(1, stream.ptr)}, 1)


def test_f_is_summed_in_float64_in_a_fixed_order(edit_source, thread_order):
    """In float32, the large terms of the first rows would swallow the small ones below."""
    problem = problems.get("design", SIX_TILES, xp="cupy", dtype="float32")
    rows = np.full((67, 263), 2.0**-5, np.float32)
    rows[0], rows[-1] = 2.0**20, -(2.0**20)
    edit_source(lambda source: source.replace("area * (psi / 2 + u)", "u"))
    x = DEVICE.array(rows.ravel(), "float32")
    assert float(problem(x)[0]) == 65 * 263 / 32


def test_points_of_another_layout_dtype_or_device(cupy, events):
    xp, x = get_backend("cupy"), rough_point(400)
    problem, (f, _) = problems.get("torsion", 400, xp="cupy"), problems.get("torsion", 400)(x)
    with cupy.cuda.Device(1):
        elsewhere = xp.asarray(x)
    for point in (xp.asarray(np.repeat(x, 2))[::2], xp.asarray(x.astype("f")), elsewhere):
        assert float(problem(point)[0]) == pytest.approx(f, rel=1e-5)


def test_kernels_that_cannot_be_built_leave_it_to_the_definition(no_compiler):
    problem = problems.get("torsion", 12, xp="cupy")
    with pytest.warns(RuntimeWarning, match="slower objective.*no NVRTC"):
        problem(problem.x0)
    assert float(problem(problem.x0)[0]) == pytest.approx(-0.34375)


def test_lennard_jones_takes_blocks_that_suit_a_gpu(events):
    problem, host = (problems.get("lennard-jones", 9000, xp=xp) for xp in ("cupy", "numpy"))
    events.clear()
    f, _ = problem(problem.x0)
    assert len(events.launches) < 120
    assert float(f) == pytest.approx(host(host.x0)[0], rel=1e-12)
