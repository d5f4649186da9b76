"""A device that is nearly full, on the stand-in for CuPy."""

import numpy as np
import pytest

from scalcg_xp import Bounds, get_backend, minimize
from tests.failing_allocations import OPTIONS, X0, Allocator, fail_each_in_turn, on_host
from tests.metrics.test_kronecker import sandwich
from tests.sites import Site


@pytest.mark.parametrize(
    ("kernels", "options", "maxiter"),
    [
        *(("fused", options, 4) for options in OPTIONS),
        ("portable", "plain", 4),
        ("portable", "bounds and max_step", 1),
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


@pytest.mark.parametrize(
    ("kernels", "free", "needed", "bounds"),
    [("fused", 23, 8, None), ("portable", 27, 10, None), ("portable", 37, 4, Bounds(0.2, 3))],
)
def test_automatic_memory_leaves_room_so_that_nothing_fails(gpu, kernels, free, needed, bounds):
    """`free` and `needed`, by the objective, are in vectors."""
    xp, n = get_backend("cupy"), 1000
    weights, x0 = xp.logspace(0, 3, n), xp.ones(n)

    def objective(x):
        xp.empty((needed, n))
        g = x**3
        g *= weights
        return g @ x / 4, g

    gpu.capacity = gpu.live_bytes + free * 8 * n
    result = minimize(objective, x0, jac=True, kernels=kernels, bounds=bounds, maxiter=15)
    assert (result.npairs, gpu.refusals) == (3, 0)
    assert "at most 3 of its 40 pairs" in result.message


@pytest.mark.parametrize(("name", "maxiter"), [("grid", 6), ("kronecker", 14)])
def test_each_allocation_of_a_learned_metric_may_fail(gpu, name, maxiter):
    (function, x0), site = sandwich((16, 5), span=5), Site("cupy", "fused")
    allocator = gpu.on_allocation = Allocator(MemoryError)

    def run(failing):
        def objective(x):
            if allocator._left is None:
                allocator._left = failing
            f, g = function(x.get())
            return float(f), site.array(g)

        allocator._left, allocator.has_failed = None, False
        return site.minimize(objective, site.array(x0), maxiter=maxiter, memory=4, precond=name)

    assert run(10**6).precond == name
    count = 10**6 - allocator._left
    assert count > 200
    for failing in range(count):
        result = run(failing)
        assert allocator.has_failed
        assert (result.nit, result.fun) == (maxiter, function(result.x.get())[0]), failing
        assert result.fun < function(x0)[0]
