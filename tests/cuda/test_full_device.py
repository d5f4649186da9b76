"""A device that is nearly full: a pool of CuPy's that runs out."""

import itertools
import re

import numpy as np
import pytest

from scalcg_xp import Bounds, get_backend, minimize, problems
from tests.cuda.watching import on_device
from tests.failing_allocations import OPTIONS, X0, Allocator, fail_each_in_turn, on_host
from tests.metrics.test_kronecker import sandwich
from tests.sites import Site


@pytest.mark.parametrize(
    ("kernels", "options", "maxiter"),
    [
        *(("fused", options, 4) for options in OPTIONS),
        ("portable", "plain", 2),
        ("portable", "bounds and max_step", 1),
    ],
)
def test_each_allocation_may_fail(pool, monkeypatch, kernels, options, maxiter):
    allocator = pool.before_allocation = Allocator(MemoryError)
    site = Site("cupy", kernels)
    assert fail_each_in_turn(allocator, site, monkeypatch, OPTIONS[options], maxiter) > 20


def test_a_device_that_fills_up_for_good_in_any_pass_leaves_a_state(pool):
    site, allocator, iterations = Site("cupy", "portable"), Allocator(MemoryError), set()

    def stay_full():
        if allocator.has_failed:
            raise MemoryError
        allocator()

    for failing in range(100, 400, 6):
        pool.before_allocation, allocator.has_failed = stay_full, False
        with pytest.raises(MemoryError) as caught:
            allocator.run(site, failing)
        pool.before_allocation, state = None, caught.value.state
        iterations.add((state.nit, state._header.iterate.displaced))
        np.testing.assert_allclose(minimize(on_host, X0, jac=True, state=state).x, 1, atol=1e-5)
    assert {(1, False), (1, True), (2, False), (2, True)} <= iterations


@pytest.mark.parametrize(
    ("kernels", "free", "needed", "bounds"),
    [("fused", 23, 8, None), ("portable", 31, 10, None), ("portable", 41, 4, Bounds(0.2, 3))],
)
def test_automatic_memory_leaves_room_so_that_nothing_fails(pool, kernels, free, needed, bounds):
    """`free` and `needed`, by the objective, are in vectors."""
    xp, n = get_backend("cupy"), 1024
    weights, x0 = xp.logspace(0, 3, n), xp.ones(n)

    def objective(x):
        held = [xp.empty(n) for _ in range(needed)]
        held.clear()
        g = x**3
        g *= weights
        return (g[None, :] @ x)[0] / 4, g  # with no temporary

    pool.leave(free * 8 * n)
    result = minimize(objective, x0, jac=True, kernels=kernels, bounds=bounds, maxiter=15)
    assert (result.npairs, pool.refusals) == (3, 0)
    assert "at most 3 of its 40 pairs" in result.message


@pytest.mark.parametrize(("name", "maxiter"), [("grid", 6), ("kronecker", 14)])
def test_any_allocation_of_a_learned_metric_may_fail(pool, name, maxiter):
    (function, x0), site = sandwich((16, 5), span=5), Site("cupy", "fused")
    allocator = pool.before_allocation = Allocator(MemoryError)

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
    for failing in range(0, count, 3):  # all of them would take a minute
        result = run(failing)
        assert allocator.has_failed
        assert (result.nit, result.fun) == (maxiter, function(result.x.get())[0]), failing
        assert result.fun < function(x0)[0]


def torsion_in_a_pool(cupy, pool, vectors, **options):
    problem = problems.get("torsion", 64 * 64)
    x0 = cupy.asarray(problem.x0)
    pool.leave(vectors * x0.nbytes)
    return minimize(on_device(cupy, problem), x0, jac=True, **options)


@pytest.mark.parametrize("memory", ["auto", 4, 40])
@pytest.mark.parametrize("metric", ["grid", "graph"])
def test_no_metric_is_lost_without_a_word(cupy, pool, metric, memory):
    """From a pool that holds all of the run, down to one that holds little more than x."""
    options, endings = {"memory": memory}, set()
    if metric == "graph":
        rows = np.arange(64 * 64).reshape(64, 64)
        options["graph"] = np.hstack([[a[1:].ravel(), a[:-1].ravel()] for a in (rows, rows.T)])
    for vectors in (600, 100, 60, 45, 30, 20, 12):
        result = torsion_in_a_pool(cupy, pool, vectors, **options)
        assert result.success
        assert result.precond == metric or re.search("Memory was short.* metric", result.message)
        assert vectors < 600 or "Memory" not in result.message
        endings.add(result.precond == metric)
        del result
    assert endings == {True, False}


def test_the_message_names_the_metric_that_a_failed_allocation_has_cost(cupy, pool):
    calls = itertools.count()

    def fail_once(x):
        if next(calls) == 9:
            cupy.empty(10**8)

    result = torsion_in_a_pool(cupy, pool, 600, memory=40, callback=fail_once)
    assert (result.success, result.precond) == (True, "diagonal")
    assert "dropped its grid metric" in result.message
