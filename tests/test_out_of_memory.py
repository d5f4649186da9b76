"""A run survives a failed allocation. tests/cuda and test_jax.py do this for their libraries."""

import gc
import itertools
import weakref

import pytest
import torch
from numpy.testing import assert_array_equal
from torch.utils._python_dispatch import TorchDispatchMode

from scalcg_xp import State, minimize
from scalcg_xp._vectors.pairs import Pairs
from scalcg_xp.optim import SCALCG
from tests.algorithm.test_memory import run, valley
from tests.failing_allocations import OPTIONS, Allocator, fail_each_in_turn
from tests.objectives import Logged
from tests.sites import Site


class Allocating(TorchDispatchMode):
    def __init__(self, allocator):
        super().__init__()
        self._allocator = allocator

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if not (function.is_view or function._schema.is_mutable):
            self._allocator()
        return function(*args, **kwargs or {})


@pytest.mark.parametrize(("options", "maxiter"), [("plain", 4), ("full", 2)])
def test_each_allocation_of_torch_may_fail(monkeypatch, options, maxiter):
    allocator = Allocator(lambda: torch.OutOfMemoryError("CUDA out of memory."))
    site = Site("torch", "portable")
    with Allocating(allocator):
        assert fail_each_in_turn(allocator, site, monkeypatch, OPTIONS[options], maxiter) > 60


@pytest.fixture
def stores(monkeypatch):
    """The `Pairs` of each run, whose slabs start at one row."""
    monkeypatch.setattr("scalcg_xp._vectors.pairs._SMALL_SLAB_BYTES", 0)
    seen, build = [], Pairs.__init__
    monkeypatch.setattr(Pairs, "__init__", lambda *all: (seen.append(all[0]), build(*all))[1])
    return seen


@pytest.fixture
def no_collection():
    gc.disable()
    yield
    gc.enable()


def with_room_for(monkeypatch, room):
    slab = Pairs._slab

    def cramped(pairs, rows):
        if pairs.slots + rows > room:
            raise MemoryError
        return slab(pairs, rows)

    monkeypatch.setattr(Pairs, "_slab", cramped)


@pytest.mark.parametrize("kernels", ["portable", "fused"])
@pytest.mark.parametrize("room", [0, 2])
def test_a_run_carries_on_when_there_is_no_room_for_a_pair(monkeypatch, stores, kernels, room):
    with_room_for(monkeypatch, room)
    objective = Logged(valley()[0])
    result = minimize(objective, valley()[1], jac=True, gtol=1e-6, kernels=kernels)
    assert (result.success, result.npairs) == (True, room)
    assert f"kept at most {room} of its 40 pairs" in result.message
    objective.assert_honest(result)


def test_a_state_with_more_pairs_than_fit_resumes(monkeypatch):
    state = run(maxiter=20).state
    with_room_for(monkeypatch, 5)
    result = run(state=state)
    assert (result.success, result.npairs) == (True, 5)


@pytest.mark.parametrize("room", [0, 4])
def test_pairs_are_given_back_if_the_objective_needs_their_room(stores, room):
    function, x0 = valley()

    def hungry(x):
        if stores[0].slots > room:
            raise MemoryError
        return function(x)

    result = minimize(hungry, x0, jac=True, gtol=1e-6)
    assert (result.success, result.npairs) == (True, room)


def test_the_pairs_are_really_free_at_the_next_call(stores, no_collection):
    (function, x0), calls, slabs = valley(), itertools.count(), []

    def objective(x):
        assert not any(slab() is not None for slab in slabs)
        if next(calls) == 10:
            slabs.extend(map(weakref.ref, stores[0].s + stores[0].y))
            raise MemoryError
        return function(x)

    assert minimize(objective, x0, jac=True).success
    assert slabs


@pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)
def test_with_nothing_left_to_free_the_error_carries_the_run(options, tmp_path):
    (function, x0), calls, points = valley(), itertools.count(), []

    def failing(x):
        if next(calls) >= 20:
            raise MemoryError("mine")
        return function(x)

    keywords = {"jac": True, "gtol": 1e-4} | options
    with pytest.raises(MemoryError, match=r"mine\n.*state=error.state") as caught:
        minimize(failing, x0, callback=points.append, checkpoint=tmp_path / "run.npz", **keywords)
    for state in (caught.value.state, State.load(tmp_path / "run.npz")):
        assert state.nit == len(points)
        assert_array_equal(state._vectors["x"], points[-1])
        assert minimize(function, x0, state=state, **keywords).success


def test_an_objective_that_never_fits_is_tried_twice():
    calls = []

    def failing(x):
        calls.append(x)
        raise MemoryError("mine")

    with pytest.raises(MemoryError, match=r"^mine$"):
        minimize(failing, [1.0], jac=True)
    assert len(calls) == 2


@pytest.mark.parametrize("failing_call", [0, 3])
def test_the_optimizer_frees_the_pairs_of_its_last_step(failing_call, no_collection):
    (function, x0), calls, held = valley(), itertools.count(), []
    x = torch.tensor(x0, requires_grad=True)
    optimizer = SCALCG([x], max_iter=12, tolerance_change=0)

    def stored_pairs():
        return sum(name[0] == "y" for name in optimizer.state_dict()["state"][0]["run"]["vectors"])

    def closure():
        if held and held[0]() is not None and next(calls) >= failing_call:
            raise torch.OutOfMemoryError("CUDA out of memory.")
        f, g = function(x.detach().numpy())
        x.grad = torch.tensor(g)
        return torch.tensor(f)

    optimizer.step(closure)
    before, reached = stored_pairs(), function(x.detach().numpy())[0]
    held.append(weakref.ref(optimizer.state[x]["run"].run._layer.space.v.pairs.s[0]))
    with pytest.warns(RuntimeWarning, match="at most 20 of its 40 pairs"):
        assert optimizer.step(closure) == reached
    assert optimizer.step(closure) < reached
    assert before < stored_pairs() == 20
