"""The loops and closures that people have written for `torch.optim.LBFGS`."""

import json

import pytest
import torch
from torch.testing import assert_close

from scalcg_xp import Bounds
from scalcg_xp.optim import SCALCG
from tests.objectives import run_python


class Regression:
    def __init__(self, dtype=torch.float64, noise=0.1, seed=0):
        torch.manual_seed(seed)
        self.model, self.inputs = torch.nn.Linear(4, 1).to(dtype), torch.randn(60, 4).to(dtype)
        self.targets = self.inputs @ torch.arange(4.0).to(dtype) + 2 + noise * torch.randn(60)
        self.calls = 0

    def loss(self):
        self.calls += 1
        return ((self.model(self.inputs)[:, 0] - self.targets) ** 2).mean()

    def closure(self):
        self.model.zero_grad()
        (loss := self.loss()).backward()
        return loss

    def assert_solved(self, atol=1e-4):
        design = torch.cat([self.inputs, torch.ones(60, 1)], dim=1)
        best = torch.linalg.lstsq(design, self.targets[:, None]).solution[:, 0]
        found = torch.cat([self.model.weight[0], self.model.bias]).detach()
        assert_close(found, best, atol=atol, rtol=0)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("noise", [0, 0.1])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_loop_that_ends_when_n_iter_grows_by_one(dtype, noise, seed):
    task = Regression(dtype, noise, seed)
    optimizer = SCALCG(
        task.model.parameters(), max_iter=1000, tolerance_grad=1e-8, tolerance_change=0
    )
    counts = [0]
    for _ in range(3):
        optimizer.step(task.closure)
        counts.append(optimizer.state_dict()["state"][0]["n_iter"])
    assert counts[1] > 1 == counts[3] - counts[2]
    assert optimizer.state[task.model.weight]["func_evals"] == task.calls < 150
    task.assert_solved()


def test_negative_tolerances_are_off():
    task = Regression()
    SCALCG(task.model.parameters(), max_iter=50, tolerance_grad=-1, tolerance_change=-1).step(
        task.closure
    )
    task.assert_solved(atol=1e-9)


@pytest.mark.parametrize("in_place", [False, True])
@pytest.mark.parametrize("beside_others", [False, True])
def test_a_gradient_that_is_set_by_hand(in_place, beside_others):
    x, frozen = torch.full((3,), 9.0), torch.ones(1)
    learned = torch.zeros(1, requires_grad=beside_others)
    x.grad, frozen.grad = torch.zeros(3) if in_place else None, torch.ones(1)
    optimizer = SCALCG([frozen, x, learned], bounds=Bounds(upper=[None, 1.5, None]))

    def closure():
        slope = 2 * (x - torch.arange(3.0))
        x.grad = x.grad.copy_(slope) if in_place else slope
        loss = (slope**2).sum() / 4 + ((learned - 1) ** 2).sum()
        if beside_others:
            loss.backward()
        return loss.item()

    optimizer.step(closure)
    assert [*x.tolist(), frozen.item(), learned.item()] == pytest.approx(
        [0, 1, 1.5, 1, float(beside_others)], abs=1e-3
    )


def test_groups_with_equal_options_are_one_problem_also_under_a_scheduler():
    task = Regression()
    optimizer = SCALCG([{"params": [task.model.weight]}], max_iter=2)
    optimizer.step(task.closure)
    with pytest.raises(ValueError, match="max_iter=3, but group 0 has 2"):
        optimizer.add_param_group({"params": [task.model.bias], "max_iter": 3})
    scheduler = torch.optim.lr_scheduler.StepLR(optimizer, 1)
    optimizer.step(task.closure)
    scheduler.step()
    optimizer.add_param_group({"params": [task.model.bias], "name": "bias"})
    scheduler = torch.optim.lr_scheduler.StepLR(optimizer, 1)
    for group in optimizer.param_groups:
        group.update(max_iter=30, max_eval=40)
    optimizer.step(task.closure)
    scheduler.step()
    optimizer.step(task.closure)
    task.assert_solved()


def test_zero_grad_outside_the_closure():
    task = Regression()
    optimizer = SCALCG(task.model.parameters())

    def closure():
        (loss := task.loss()).backward()
        return loss

    for _ in range(2):
        optimizer.zero_grad()
        optimizer.step(closure)
    task.assert_solved()


def test_a_step_inside_autocast():
    task = Regression(torch.float32)
    optimizer = SCALCG(task.model.parameters())
    with torch.autocast("cpu"):
        for _ in range(3):
            optimizer.step(task.closure)
        assert task.loss() < 0.02
    task.assert_solved(atol=0.05)


@pytest.mark.parametrize("has_old_gradients", [False, True])
@pytest.mark.parametrize(
    "fault", ["no backward", "only zeroed", "old loss", "old number", "all old"]
)
def test_a_faulty_closure_is_named(fault, has_old_gradients):
    task = Regression()
    optimizer, old = (
        SCALCG(task.model.parameters()),
        task.closure() if has_old_gradients else task.loss(),
    )
    closure, message = {
        "no backward": (task.loss, "backward"),
        "only zeroed": (
            lambda: (optimizer.zero_grad(set_to_none=False), task.loss())[1],
            "backward",
        ),
        "old loss": (lambda: (task.closure(), old)[1], "same loss"),
        "old number": (lambda: (task.closure(), old.item())[1], "same loss"),
        "all old": (lambda: old, "anew"),
    }[fault]
    before = task.model.weight.clone()
    with pytest.raises(RuntimeError, match=message):
        optimizer.step(closure)
    assert torch.equal(task.model.weight, before)


def test_a_true_minimum_is_no_fault():
    x = torch.zeros(2, requires_grad=True)
    optimizer = SCALCG([x])

    def closure():
        optimizer.zero_grad(set_to_none=False)
        (loss := (x * x).sum()).backward()
        return loss

    assert [optimizer.step(closure).item() for _ in range(2)] == [0, 0]


def test_two_ranks_of_distributed_data_parallel(tmp_path):
    run_python("-m", "tests.torch_optimizer.ddp_ranks", tmp_path)
    first, second = (json.loads((tmp_path / f"{rank}.json").read_text()) for rank in range(2))
    assert first["shared"] == second["shared"] == pytest.approx(first["whole"], abs=1e-4)
    assert first["loss"] != second["loss"]
    assert first["own"] != pytest.approx(second["own"], abs=1e-3)
    assert "gradients differ" in first["error"] == second["error"]
