"""Physics-informed networks, as JAX functions of one flat vector of weights."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Pinn(NamedTuple):
    loss: Callable[[Any], Any]
    start: Callable[[int], Any]  # Glorot's initial weights, for a seed
    error: Callable[[Any], float]  # against the true solution: relative, in the 2-norm
    shapes: list[tuple[int, ...]]  # of the matrices and biases that the weights are joined from


class _Network:
    """A perceptron with tanh units and one output."""

    def __init__(self, *widths: int) -> None:
        self._shapes = list(itertools.pairwise(widths))
        self.shapes: list[tuple[int, ...]] = [
            shape for a, b in self._shapes for shape in ((a, b), (b,))
        ]

    def start(self, seed: int) -> Any:
        random = np.random.default_rng(seed)
        layers = (
            np.append(random.normal(0, (2 / (a + b)) ** 0.5, a * b), np.zeros(b))
            for a, b in self._shapes
        )
        return np.concatenate(list(layers))

    def __call__(self, weights: Any, points: Any) -> Any:
        import jax.numpy as jnp

        for k, (a, b) in enumerate(self._shapes):
            matrix, bias, weights = jnp.split(weights, [a * b, (a + 1) * b])
            points = (jnp.tanh(points) if k else points) @ matrix.reshape(a, b) + bias
        return points[:, 0]


def _derivative(u: Callable[[Any], Any], axis: int) -> Callable[[Any], Any]:
    import jax
    import jax.numpy as jnp

    return lambda points: jax.jvp(u, (points,), (jnp.zeros_like(points).at[:, axis].set(1),))[1]


def _error(network: _Network, points: Any, truth: Any) -> Callable[[Any], float]:
    return lambda weights: float(
        np.linalg.norm(network(weights, points) - truth) / np.linalg.norm(truth)
    )


def boundary_problem() -> Pinn:
    """-u'' = 9 pi^2 sin(3 pi x) on [0, 1], with u = 0 at both ends."""
    import jax.numpy as jnp

    network, x, fine = _Network(1, 16, 16, 1), np.linspace(0, 1, 100), np.linspace(0, 1, 999)

    def loss(weights: Any) -> Any:
        def u(points: Any) -> Any:
            return network(weights, points)

        bend = _derivative(_derivative(u, 0), 0)(x[:, None])
        residual = bend / (3 * np.pi) ** 2 + np.sin(3 * np.pi * x)
        return jnp.mean(residual**2) + jnp.sum(u(np.array([[0.0], [1.0]])) ** 2)

    return Pinn(
        loss,
        network.start,
        _error(network, fine[:, None], np.sin(3 * np.pi * fine)),
        network.shapes,
    )


def _cole_hopf(points: Any, viscosity: float) -> Any:
    """The exact solution of `burgers`, by Gauss-Hermite quadrature."""
    nodes, weights = np.polynomial.hermite.hermgauss(100)
    y = np.pi * (points[:, :1] - np.sqrt(4 * viscosity * points[:, 1:]) * nodes)
    density = weights * np.exp(-np.cos(y) / (2 * np.pi * viscosity))
    return -np.sum(np.sin(y) * density, axis=1) / density.sum(axis=1)


def burgers(viscosity: float = 0.01 / np.pi, width: int = 20, inside: Any = None) -> Pinn:
    """u_t + u u_x = viscosity u_xx for |x| < 1, t < 1, from -sin(pi x), and u = 0 at the ends."""
    import jax.numpy as jnp

    network, random = _Network(2, width, width, width, 1), np.random.default_rng(0)
    if inside is None:  # the collocation points
        inside = random.uniform([-1, 0], [1, 1], (600, 2))
    x, t = np.linspace(-1, 1, 80), np.linspace(0, 1, 40)
    edge = np.column_stack([np.r_[x, 0 * t - 1, 0 * t + 1], np.r_[0 * x, t, t]])

    def loss(weights: Any) -> Any:
        def u(points: Any) -> Any:
            return network(weights, points)

        u_x, u_t = _derivative(u, 0), _derivative(u, 1)
        residual = u_t(inside) + u(inside) * u_x(inside) - viscosity * _derivative(u_x, 0)(inside)
        return jnp.mean(residual**2) + jnp.mean((u(edge) + np.sin(np.pi * edge[:, 0])) ** 2)

    fine = random.uniform([-1, 0], [1, 1], (2000, 2))
    return Pinn(
        loss, network.start, _error(network, fine, _cole_hopf(fine, viscosity)), network.shapes
    )


def resolved_burgers() -> Pinn:
    """With a front wide enough, and points even enough, that a lower loss is a better solution."""
    from scipy.stats import qmc

    return burgers(0.1 / np.pi, 14, qmc.Halton(2, scramble=False).random(800) * [2, 1] - [1, 0])
