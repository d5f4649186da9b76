"""`scalcg_xp.optim.SCALCG` in the place of `torch.optim.LBFGS`."""

import copy
import inspect
import io

import pytest
import torch
from torch.testing import assert_close

from scalcg_xp import Bounds
from scalcg_xp.optim import SCALCG


class Task:
    """A small regression, which keeps every point at which its closure is called."""

    def __init__(self, optimizer=SCALCG, dtype=torch.float64, **keywords):
        torch.manual_seed(0)
        layers = torch.nn.Linear(2, 6), torch.nn.Tanh(), torch.nn.Linear(6, 1)
        self.model, self.inputs = (
            torch.nn.Sequential(*layers).to(dtype),
            torch.randn(40, 2).to(dtype),
        )
        self.targets = torch.sin(2 * self.inputs[:, :1]) * self.inputs[:, 1:]
        self.optimizer, self.points = optimizer(self.model.parameters(), **keywords), []

    def x(self):
        return torch.nn.utils.parameters_to_vector(self.model.parameters()).detach()

    def loss(self):
        return torch.nn.functional.mse_loss(self.model(self.inputs), self.targets)

    def closure(self):
        self.optimizer.zero_grad()
        self.points.append(self.x())
        (loss := self.loss()).backward()
        return loss

    def steps(self, count):
        for _ in range(count):
            self.optimizer.step(self.closure)
        return self.loss().item()


def minimized(parameters, loss, steps=5, **keywords):
    optimizer = SCALCG(parameters, **keywords)

    def closure():
        optimizer.zero_grad()
        (value := loss()).backward()
        return value

    for _ in range(steps):
        optimizer.step(closure)


def test_it_takes_lbfgss_arguments_in_their_order():
    theirs = list(inspect.signature(torch.optim.LBFGS).parameters)
    assert list(inspect.signature(SCALCG).parameters)[: len(theirs)] == theirs


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("max_iter", [1, 3, 20])
def test_a_step_returns_the_first_loss_and_ends_at_an_evaluated_point(dtype, max_iter):
    task = Task(dtype=dtype, max_iter=max_iter)
    first = task.loss().item()
    for _ in range(12):
        before, task.points = task.loss(), []
        assert task.optimizer.step(task.closure) == before
        assert any(torch.equal(task.x(), point) for point in task.points)
        assert len(task.points) <= max_iter * 5 // 4 + 8
    assert task.loss() < first


def test_steps_add_up_to_one_unbroken_run():
    task = Task(max_iter=5, max_eval=99, history_size=7, tolerance_change=0)
    whole = Task(max_iter=40, max_eval=999, history_size=7, tolerance_change=0)
    assert task.steps(8) == whole.steps(1)


def test_it_fits_the_data():
    task = Task(history_size=10)
    assert task.steps(20) < 0.02 * task.targets.var()


def test_the_tolerances_end_a_step():
    for keywords in ({"tolerance_grad": 10}, {"tolerance_change": 10}):
        task = Task(**keywords)
        task.steps(1)
        assert len(task.points) <= 6


@pytest.mark.parametrize("change", ["closure", "parameters", "frozen"])
def test_a_change_between_steps(change):
    task = Task()
    task.steps(3)
    if change == "closure":
        task.targets = 3 - task.targets
    elif change == "frozen":
        task.model[0].bias.requires_grad_(False)
    else:
        task.model[2].bias.data += 1
    before, start, task.points = task.loss().item(), task.x(), []
    assert task.steps(1) < before
    assert torch.equal(task.points[0], start)
    assert task.steps(10) < 0.01


def test_the_pairs_survive_a_change():
    weights, x = torch.logspace(0, 4, 8, dtype=torch.float64), torch.zeros(8, dtype=torch.float64)
    optimizer, calls = SCALCG([x.requires_grad_()], max_iter=200, tolerance_grad=1e-4), []
    for centre in (1.0, 1.1):

        def closure(centre=centre):
            optimizer.zero_grad()
            calls.append(centre)
            (loss := weights @ torch.cosh(x - centre)).backward()
            return loss

        optimizer.step(closure)
    assert calls.count(1.1) < calls.count(1.0) / 3
    assert_close(x.detach(), torch.full_like(x, 1.1), atol=1e-3, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_state_dict_round_trips_with_weights_only(dtype):
    task, twin = (Task(dtype=dtype, bounds=Bounds(-3, 3)) for _ in range(2))
    task.steps(2)
    file = io.BytesIO()
    torch.save([task.model.state_dict(), task.optimizer.state_dict()], file)
    file.seek(0)
    for part, stored in zip(
        (twin.model, twin.optimizer), torch.load(file, weights_only=True), strict=True
    ):
        part.load_state_dict(stored)
    copied = copy.deepcopy(task)
    assert twin.steps(2) == copied.steps(2) == task.steps(2)


def test_frozen_unused_tied_complex_sparse_and_channels_last_parameters():
    torch.manual_seed(0)
    kernel = torch.randn(2, 3, 2, 2).to(memory_format=torch.channels_last).requires_grad_()
    wanted, frozen, unused = (
        torch.randn(2, 3, 2, 2),
        torch.ones(2),
        torch.ones(2, requires_grad=True),
    )
    z, tied = (
        torch.zeros(2, dtype=torch.cfloat, requires_grad=True),
        torch.zeros(1, requires_grad=True),
    )
    table = torch.nn.Embedding(3, 1, sparse=True)

    def loss():
        terms = kernel - wanted, z - (1 + 2j), tied + tied - frozen, table(torch.tensor([1])) - 4
        return sum((term.abs() ** 2).sum() for term in terms)

    with pytest.warns(UserWarning, match="duplicate"):
        minimized([frozen, kernel, unused, z, tied, tied, table.weight], loss)
    assert loss() < 1e-8
    assert kernel.is_contiguous(memory_format=torch.channels_last)
    assert frozen.tolist() == unused.tolist() == [1, 1]


@pytest.mark.parametrize(
    ("bounds", "expected"),
    [(Bounds(upper=0.5), [0.5, 0.5, 0.5]), (Bounds(upper=[torch.tensor([0, 2]), None]), [0, 1, 1])],
)
def test_bounds(bounds, expected):
    a, b = torch.full((2,), 7.0, requires_grad=True), torch.zeros(1, requires_grad=True)

    def loss():
        assert a.max() <= 2
        return ((torch.cat([a, b]) - 1) ** 2).sum()

    minimized([a, b], loss, bounds=bounds)
    assert torch.cat([a, b]).tolist() == pytest.approx(expected, abs=1e-5)


def test_max_step():
    task = Task(max_iter=1, max_step=0.01)
    for _ in range(10):
        start, task.points = task.x(), []
        task.steps(1)
        assert max((point - start).abs().max() for point in task.points) <= 0.01
    assert (task.x() - start).abs().max() > 0.009


def test_an_exception_puts_the_parameters_back():
    task = Task()
    start = task.x()

    def failing():
        if len(task.points) == 4:
            raise KeyError
        return task.closure()

    with pytest.raises(KeyError):
        task.optimizer.step(failing)
    assert torch.equal(task.x(), start)


def test_bad_arguments():
    a, b = torch.zeros(1, requires_grad=True), torch.zeros(1, requires_grad=True)
    for parameters, keywords, message in (
        ([{"params": [a]}, {"params": [b], "max_iter": 3}], {}, "max_iter=3, but group 0"),
        ([a], {"tolerance_grad": float("nan")}, "^tolerance_grad"),
        ([a], {"max_eval": -1}, "^max_eval"),
        ([a], {"history_size": -1}, "^history_size"),
        ([a], {"history_size": 3, "memory": 3}, "only one"),
        ([a], {"line_search_fn": "armijo"}, "strong_wolfe"),
        ([a, b], {"bounds": Bounds([0])}, "1 entries, but there are 2"),
    ):
        with pytest.raises(ValueError, match=message):
            minimized(parameters, lambda: (a + b).sum(), **keywords)
