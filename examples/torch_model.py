"""A physics-informed network for u'' + 4 pi^2 u = 0, with u(0) = 0 and u'(0) = 2 pi."""

import math
from typing import Any

import torch

from scalcg_xp.optim import SCALCG

device = "cuda" if torch.cuda.is_available() else "cpu"
torch.manual_seed(0)
Linear, Tanh = torch.nn.Linear, torch.nn.Tanh
model = torch.nn.Sequential(Linear(1, 20), Tanh(), Linear(20, 20), Tanh(), Linear(20, 1)).to(device)
t = torch.linspace(0, 1, 100, device=device)[:, None].requires_grad_()
omega = 2 * math.pi

optimizer = SCALCG(model.parameters())  # was torch.optim.LBFGS


def closure() -> Any:
    optimizer.zero_grad()
    u = model(t)
    (slope,) = torch.autograd.grad(u.sum(), t, create_graph=True)
    (bend,) = torch.autograd.grad(slope.sum(), t, create_graph=True)
    loss = ((bend / omega**2 + u) ** 2).mean() + u[0, 0] ** 2 + (slope[0, 0] / omega - 1) ** 2
    loss.backward()
    return loss


for _ in range(30):
    loss = optimizer.step(closure)
error = (model(t) - torch.sin(omega * t)).abs().max()
print(f"loss {loss.item():.2e}, largest error {error.item():.5f}")
