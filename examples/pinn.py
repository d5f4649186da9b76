"""A physics-informed network for -u'' = 9 pi^2 sin(3 pi x), with and without a dense Hessian."""

from typing import Any

import torch

from scalcg_xp.optim import SCALCG

x = torch.linspace(0, 1, 60, dtype=torch.float64)[:, None].requires_grad_()
solution = torch.sin(3 * torch.pi * x).detach()


def train(memory: str) -> None:
    torch.manual_seed(0)
    layers = torch.nn.Linear(1, 12), torch.nn.Tanh(), torch.nn.Linear(12, 12), torch.nn.Tanh()
    model = torch.nn.Sequential(*layers, torch.nn.Linear(12, 1)).double()
    # The loss falls far below the default tolerances, so they are switched off.
    optimizer = SCALCG(
        model.parameters(), max_iter=500, tolerance_grad=0, tolerance_change=0, memory=memory
    )

    def closure() -> Any:
        optimizer.zero_grad()
        u = model(x)
        (slope,) = torch.autograd.grad(u.sum(), x, create_graph=True)
        (bend,) = torch.autograd.grad(slope.sum(), x, create_graph=True)
        loss = ((bend / (3 * torch.pi) ** 2 + solution) ** 2).mean() + (u[[0, -1]] ** 2).sum()
        loss.backward()
        return loss

    optimizer.step(closure)
    error = (model(x) - solution).abs().max().item()
    print(f"memory={memory!r}: loss {closure().item():.1e}, largest error {error:.1e}")


train("auto")
train("full")
