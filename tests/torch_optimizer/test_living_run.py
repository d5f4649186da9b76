"""One run lives through the steps of the optimizer."""

import copy
import gc
import io
import itertools
import pickle
import weakref

import pytest
import torch
from torch.testing import assert_close

from scalcg_xp import minimize, problems
from scalcg_xp._run import RunInSteps
from scalcg_xp.optim import SCALCG

OFF = {"tolerance_grad": 0, "tolerance_change": 0}


def closure_of(loss):
    def closure():
        (value := loss()).backward()
        return value

    return closure


def regression(dtype=torch.float64, n=8):
    generator = torch.Generator().manual_seed(0)
    inputs = (torch.randn(40, n, generator=generator) * torch.logspace(-1, 0, n)).to(dtype)
    targets, p = torch.randn(40, generator=generator).to(dtype), torch.zeros(n, dtype=dtype)
    return p.requires_grad_(), lambda q=p: torch.cosh(inputs @ q - targets).sum()


def test_without_parameters_a_step_returns_the_loss():
    assert SCALCG([{"params": []}]).step(lambda: 2.0) == 2.0


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_stalled_run_sees_a_new_gradient_at_the_same_loss(dtype):
    p, loss = regression(dtype)
    optimizer = SCALCG([p], max_iter=100, **OFF)
    for _ in range(4):
        optimizer.step(closure_of(loss))
    c, before = p.detach().clone(), loss().item()
    optimizer.step(closure_of(lambda: loss() + 10 * (p - c).sum()))
    assert loss() + 10 * (p - c).sum() < before - 10


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_stalled_run_goes_on_once_a_weight_is_lowered(dtype):
    p, loss = regression(dtype)
    optimizer, first = SCALCG([p], **OFF), loss().item()
    for weight in (1e6, 1e6, 1e6, 0.0, 0.0):
        optimizer.step(closure_of(lambda weight=weight: loss() + weight * p.abs().sum()))
    assert loss() < 0.97 * first


def test_parameters_that_share_memory_are_refused_but_neighbours_are_not():
    memory = torch.zeros(4, 2)

    def fit(*views):
        parameters = [torch.nn.Parameter(view) for view in views]
        SCALCG(parameters).step(closure_of(lambda: sum(((p - 1) ** 2).sum() for p in parameters)))

    for views in ((memory, memory), (memory, memory[1]), (memory[:, 0], memory[2])):
        with pytest.raises(ValueError, match="Parameters 0 and 1 share memory"):
            fit(*views)
    assert not memory.any()
    fit(memory[:, 0], memory[:, 1])
    assert_close(memory, torch.ones(4, 2))


@pytest.mark.filterwarnings("ignore:The .grad attribute")  # the compiler looks at the loss
def test_it_runs_inside_torch_compile():
    p, loss = regression()
    graphs, optimizer = [], SCALCG([p], max_iter=50)

    def backend(graph, inputs):
        graphs.append(graph)
        return graph.forward

    compiled_loss = torch.compile(loss, backend=backend)
    torch.compile(lambda: optimizer.step(closure_of(compiled_loss)), backend="eager")()
    result = torch.compile(lambda: minimize(loss, torch.zeros(8).double()), backend="eager")()
    assert graphs
    assert result.success
    assert_close(p.detach(), result.x, atol=1e-4, rtol=0)


@pytest.mark.parametrize("call", [2, 7, 20, 21])
def test_ctrl_c_leaves_the_best_point_and_the_next_step_goes_on(call):
    (p, loss), calls, seen = regression(n=30), itertools.count(1), []

    def interrupted():
        if next(calls) == call:
            raise KeyboardInterrupt
        seen.append(value := loss())
        return value

    optimizer = SCALCG([p], max_iter=500, **OFF)
    with pytest.raises(KeyboardInterrupt):
        optimizer.step(closure_of(interrupted))
    assert loss() == min(seen)
    optimizer.step(closure_of(interrupted))
    assert loss().item() == pytest.approx(minimize(loss, torch.zeros(30).double()).fun)


@pytest.mark.parametrize(("precond", "most"), [(None, 40), ("grid", 40), ("diagonal", 400)])
def test_an_image_in_a_parameter_gets_the_grid_metric(precond, most):
    problem = problems.get("torsion", 80 * 80, xp="torch")
    image, offset = problem.x0.reshape(80, 80).clone(), torch.zeros((), dtype=torch.float64)

    def closure():
        f, image.grad = problem(image)
        offset.grad = offset - 1
        return f + (offset - 1) ** 2 / 2

    optimizer = SCALCG([offset, image], max_iter=5, tolerance_change=0, precond=precond)
    while problem(image)[1].abs().max() > 1e-6:
        optimizer.step(closure)
    assert most / 4 < optimizer.state[offset]["n_iter"] < most


def test_a_function_as_precond_gets_a_list_in_the_parameters_shapes():
    a, b = (
        torch.zeros(3, 2, requires_grad=True),
        torch.zeros(4, dtype=torch.complex64, requires_grad=True),
    )
    weights = [torch.logspace(0, 4, 6).reshape(3, 2), torch.logspace(0, 3, 4)]
    optimizer = SCALCG(
        [a, b],
        max_iter=3,
        max_eval=9,
        precond=lambda v: [k / w for k, w in zip(v, weights, strict=True)],
    )
    optimizer.step(
        closure_of(lambda: (weights[0] * (a - 1) ** 2).sum() + weights[1] @ (b - 1j).abs() ** 2)
    )
    assert_close((a, b), (torch.ones(3, 2), torch.full((4,), 1j)), atol=1e-3, rtol=0)
    with pytest.raises(ValueError, match="'diagonal'"):
        SCALCG([a], precond="diagonl")


def test_steps_share_one_run_until_its_terms_change(monkeypatch):
    (p, loss), built, build = regression(n=30), [], RunInSteps.__init__
    monkeypatch.setattr(
        RunInSteps, "__init__", lambda *a: built.append(weakref.ref(a[0])) or build(*a)
    )
    optimizer = SCALCG([p], max_iter=3, **OFF)
    for change in ({}, {"max_iter": 4}, {"tolerance_grad": 1e-9}, {"history_size": 2}, {}):
        optimizer.param_groups[0].update(change)
        optimizer.step(closure_of(loss))
    assert [run() is None for run in built] == [True, False]
    gc.disable()
    try:
        optimizer.state.clear()
        assert built[1]() is None
    finally:
        gc.enable()


@pytest.mark.parametrize("way", ["state_dict", "pickle", "deepcopy"])
def test_a_copy_is_a_snapshot_that_goes_on_to_the_bit(way):
    problem = problems.get("design", 72 * 64, xp="torch")

    def step(optimizer):
        (x,) = optimizer.param_groups[0]["params"]

        def closure():
            f, x.grad = problem(x)
            return f

        optimizer.step(closure)
        return x.clone()

    optimizer = SCALCG([problem.x0.reshape(problem.shape).clone()], max_iter=7, max_eval=50, **OFF)
    x, stored = step(optimizer), optimizer.state_dict()
    other = copy.deepcopy(optimizer) if way == "deepcopy" else pickle.loads(pickle.dumps(optimizer))
    expected = step(optimizer)
    if way == "state_dict":
        torch.save(stored, file := io.BytesIO())
        other = SCALCG([x])
        other.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert torch.equal(step(other), expected)
