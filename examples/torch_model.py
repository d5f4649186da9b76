"""Fit a small neural network, with torch supplying the gradient."""

from typing import Any

import torch

from scalcg_xp import minimize

device = "cuda" if torch.cuda.is_available() else "cpu"
torch.manual_seed(0)
inputs = torch.linspace(-3, 3, 200, device=device)[:, None]
targets = torch.sin(2 * inputs)
layers = torch.nn.Linear(1, 16), torch.nn.Tanh(), torch.nn.Linear(16, 1)
model = torch.nn.Sequential(*layers).to(device)
shapes = {name: parameter.shape for name, parameter in model.named_parameters()}


def loss(vector: Any) -> Any:
    pieces = vector.split([shape.numel() for shape in shapes.values()])
    parameters = {name: p.view(shapes[name]) for name, p in zip(shapes, pieces, strict=True)}
    return torch.mean((torch.func.functional_call(model, parameters, inputs) - targets) ** 2)


start = torch.nn.utils.parameters_to_vector(model.parameters())
res = minimize(loss, start)
torch.nn.utils.vector_to_parameters(res.x, model.parameters())
print(res.message)
print(f"mean squared error {torch.mean((model(inputs) - targets) ** 2).item():.6f}")
