"""Networks to train with full batches, in torch. Each is built in torch's default dtype."""

import itertools
import math
import os
from collections.abc import Callable
from contextlib import redirect_stderr, redirect_stdout
from io import StringIO
from typing import Any, TypeAlias

from gpu_bench.workloads.applications import table

Task: TypeAlias = Callable[[], tuple[Any, Callable[[], Any]]]
"""Builds a model and its loss."""


def _perceptron(*widths: int) -> Any:
    from torch import nn

    layers = [m for pair in itertools.pairwise(widths) for m in (nn.Linear(*pair), nn.Tanh())]
    return nn.Sequential(*layers[:-1])


def _data(name: str) -> tuple[Any, Any]:
    import torch

    features, target = map(torch.as_tensor, table(name, standardised=True))
    return features.to(torch.get_default_dtype()), target


def _with_decay(model: Any, decay: float, misfit: Callable[[], Any]) -> Any:
    return model, lambda: misfit() + decay * sum((p * p).sum() for p in model.parameters())


def regression() -> Any:
    """scikit-learn's diabetes data."""
    (features, target), model = _data("diabetes"), _perceptron(10, 32, 1)
    target = target.to(features.dtype) / 100
    return _with_decay(model, 1e-4, lambda: ((model(features)[:, 0] - target) ** 2).mean())


def classification() -> Any:
    """scikit-learn's digits."""
    from torch.nn.functional import cross_entropy

    (features, target), model = _data("digits"), _perceptron(64, 16, 16, 10)
    return _with_decay(model, 1e-5, lambda: cross_entropy(model(features), target))


def physics_informed() -> Any:
    """-u'' = 9 pi^2 sin(3 pi t), with u = 0 at both ends."""
    import torch

    model, t = _perceptron(1, 20, 20, 1), torch.linspace(0, 1, 100)[:, None].requires_grad_()

    def loss() -> Any:
        u = model(t)
        (slope,) = torch.autograd.grad(u.sum(), t, create_graph=True)
        (bend,) = torch.autograd.grad(slope.sum(), t, create_graph=True)
        residual = bend / (3 * math.pi) ** 2 + torch.sin(3 * math.pi * t)
        return (residual**2).mean() + (u[[0, -1]] ** 2).sum()

    return model, loss


def image_fit(widths: tuple[int, ...] = (48, 48, 48), side: int = 32) -> Any:
    """From a pixel's place to its colour, in one of scikit-learn's photographs."""
    import torch
    from sklearn.datasets import load_sample_image

    photograph = torch.tensor(load_sample_image("flower.jpg")[20:404, 120:504] / 255)
    colours = photograph.reshape(side, 384 // side, side, -1, 3).mean(dim=(1, 3)).reshape(-1, 3)
    colours, axis = colours.to(torch.get_default_dtype()), torch.linspace(-3, 3, side)
    places, model = torch.cartesian_prod(axis, axis), _perceptron(2, *widths, 3)
    return model, lambda: ((model(places) - colours) ** 2).mean()


def convolutional() -> Any:
    """It takes the noise out of 300 of scikit-learn's digits."""
    import torch
    from torch import nn

    clean = torch.tensor(table("digits", standardised=False)[0][:300] / 16).reshape(-1, 1, 8, 8)
    clean = clean.to(torch.get_default_dtype())
    noisy = clean + 0.2 * torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))
    first, second, last = (nn.Conv2d(*k, 3, padding=1) for k in ((1, 8), (8, 8), (8, 1)))
    model = nn.Sequential(first, nn.Tanh(), second, nn.Tanh(), last)
    return model, lambda: ((model(noisy) - clean) ** 2).mean()


def deepxde_burgers() -> Any:
    """The equation, points and network of DeepXDE's own example, without its Adam steps."""
    import numpy as np
    import torch

    os.environ.setdefault("DDE_BACKEND", "pytorch")
    dtype = torch.get_default_dtype()
    with redirect_stdout(StringIO()), redirect_stderr(StringIO()):
        import deepxde as dde

        dde.config.set_default_float(str(dtype).removeprefix("torch."))

        def residual(x: Any, u: Any) -> Any:
            u_x, u_t = (dde.grad.jacobian(u, x, i=0, j=k) for k in range(2))
            return u_t + u * u_x - 0.01 / np.pi * dde.grad.hessian(u, x, i=0, j=0)

        domain = dde.geometry.GeometryXTime(
            dde.geometry.Interval(-1, 1), dde.geometry.TimeDomain(0, 0.99)
        )
        conditions = [
            dde.icbc.DirichletBC(domain, lambda x: 0, lambda _, on: on),
            dde.icbc.IC(domain, lambda x: -np.sin(np.pi * x[:, :1]), lambda _, on: on),
        ]
        np.random.seed(0)  # noqa: NPY002 (it pairs places with times by the global generator)
        data = dde.data.TimePDE(domain, residual, conditions, 2540, 80, 160)
        model = dde.Model(data, dde.nn.FNN([2, 20, 20, 20, 1], "tanh", "Glorot normal"))
        model.compile("L-BFGS")
    points = data.train_next_batch()
    return model.net, lambda: model.outputs_losses_train(*points)[1].sum()


TASKS: dict[str, Task] = {
    "regression": regression,
    "classification": classification,
    "physics-informed": physics_informed,
    "image": image_fit,
    "convolutional": convolutional,
    "burgers": deepxde_burgers,
    "wide": lambda: image_fit((224, 224, 224)),
}
