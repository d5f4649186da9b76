"""A device that is nearly full, on the stand-in for CuPy."""

import numpy as np
import pytest

from scalcg_xp import minimize
from tests.failing_allocations import OPTIONS, X0, Allocator, fail_each_in_turn, on_host
from tests.sites import Site


@pytest.mark.parametrize(
    ("kernels", "options", "maxiter"),
    [
        *(("fused", options, 4) for options in OPTIONS),
        ("portable", "plain", 4),
        ("portable", "bounds and max_step", 2),
    ],
)
def test_each_allocation_may_fail(gpu, monkeypatch, kernels, options, maxiter):
    allocator = gpu.on_allocation = Allocator(MemoryError)
    site = Site("cupy", kernels)
    assert fail_each_in_turn(allocator, site, monkeypatch, OPTIONS[options], maxiter) > 20


def test_a_device_that_fills_up_for_good_in_any_pass_leaves_a_state(gpu):
    site, allocator, iterations = Site("cupy", "portable"), Allocator(MemoryError), set()

    def stay_full():
        if allocator.has_failed:
            raise MemoryError
        allocator()

    for failing in range(40, 200, 3):
        gpu.on_allocation, allocator.has_failed = stay_full, False
        with pytest.raises(MemoryError) as caught:
            allocator.run(site, failing)
        gpu.on_allocation, state = None, caught.value.state
        iterations.add((state.nit, state._header.iterate.displaced))
        np.testing.assert_allclose(minimize(on_host, X0, jac=True, state=state).x, 1, atol=1e-5)
    assert {(1, False), (1, True), (2, False), (2, True)} <= iterations
