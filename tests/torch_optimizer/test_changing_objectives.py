"""What the optimizer learned for one loss does no harm to the next."""

import copy
import gc
import weakref

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from scalcg_xp import Bounds, minimize
from scalcg_xp.optim import SCALCG
from tests.metrics.test_no_harm import BUMP, ROWS, sheet, smoothing, without_rigid_motions


def closure_for(p, objective, *args):
    def closure():
        f, g = objective(p.detach().numpy(), *args)
        p.grad = torch.from_numpy(g)
        return f

    return closure


@pytest.mark.parametrize("size", [1e-3, 1.0])
def test_implicit_steps_of_diffusion_notice_a_new_source(size):
    u = torch.tensor(BUMP - BUMP.mean(), requires_grad=True)
    optimizer, calls = SCALCG([u], max_iter=200, tolerance_change=-1), []
    for step in range(8):
        data = u.detach().numpy() + size * (step >= 5) * (1 + ROWS / 20)
        optimizer.step(closure_for(u, smoothing, data))
        best = minimize(smoothing, data, (data,), jac=True, precond="identity", gtol=1e-7)
        assert_allclose(u.detach(), best.x, atol=1e-5)
        calls.append((optimizer.state[u]["func_evals"], best.nfev))
    assert calls[-1][0] < sum(plain for _, plain in calls) / 3


def test_a_projected_gradient_with_a_new_loss_in_every_step():
    u = torch.zeros(2, 32, 32, dtype=torch.float64, requires_grad=True)
    optimizer = SCALCG([u], precond="grid")
    for seed in range(4):
        optimizer.step(closure_for(u, sheet(without_rigid_motions, seed)[0]))
    assert_allclose(x := u.detach().numpy(), without_rigid_motions(x), atol=1e-10)


def network(seed):
    torch.manual_seed(seed)
    first, second, last = (torch.nn.Linear(*k) for k in ((2, 24), (24, 24), (24, 1)))
    model = torch.nn.Sequential(first, torch.nn.Tanh(), second, torch.nn.Tanh(), last)
    return model, SCALCG(model.parameters(), precond="kronecker"), 2 * torch.rand(100, 2) - 1


def train(model, optimizer, points, steps, shift=0.0, factor=1.0, mask=None):
    target = factor * torch.sin(3 * points[:, :1] + shift) * torch.cos(2 * points[:, 1:] + shift)

    def closure():
        (loss := ((model(points) - target) ** 2).mean()).backward()
        if mask is not None:
            model[2].weight.grad *= mask
        return loss

    for _ in range(steps):
        optimizer.step(closure)
    return closure().item()


@pytest.mark.parametrize("seed", range(2))
def test_a_far_larger_target_goes_as_with_a_fresh_optimizer(seed):
    model, optimizer, points = network(seed)
    train(model, optimizer, points, 8)
    other = copy.deepcopy(model)
    fresh = train(other, SCALCG(other.parameters(), precond="kronecker"), points, 4, 1.0, 10.0)
    assert train(model, optimizer, points, 4, 1.0, 10.0) <= 2 * fresh


@pytest.mark.parametrize("zeroed", [True, False])
@pytest.mark.parametrize("steps", [1, 5])
def test_weights_that_are_pruned_or_frozen_stay_where_they_are(steps, zeroed):
    model, optimizer, points = network(0)
    train(model, optimizer, points, steps)
    mask, weight = torch.rand(24, 24) < (0.5 if zeroed else 0.99), model[2].weight.detach()
    weight *= mask | (not zeroed)
    before = weight[~mask]
    train(model, optimizer, points, 3, mask=mask)
    assert torch.equal(weight[~mask], before)


def test_the_owner_of_a_precond_is_freed():
    class Owner:
        def __init__(self):
            self.p = torch.ones(4, requires_grad=True)
            self.optimizer = SCALCG([self.p], precond=self.halved)
            self.optimizer.step(closure_for(self.p, lambda x: (float(x @ x), 2 * x)))

        def halved(self, tensors):
            return [a / 2 for a in tensors]

    owner = weakref.ref(Owner())
    gc.collect()
    assert owner() is None


def test_one_step_passes_a_slope_that_is_steep_only_at_a_bound():
    p = torch.full((3,), 3.0, requires_grad=True)
    closure = closure_for(p, lambda x: (np.sum(x * np.log(x) + 3 * x), np.log(x) + 4))
    SCALCG([p], bounds=Bounds(1e-100)).step(closure)
    assert_allclose(p.detach(), np.exp(-4), rtol=1e-2)
