"""Physics-informed networks, as JAX functions of one flat vector of weights."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Pinn(NamedTuple):
    loss: Callable[[Any], Any]
    start: Callable[[int], Any]  # Glorot's initial weights, for a seed


class _Network:
    """A perceptron with tanh units and one output."""

    def __init__(self, *widths: int) -> None:
        self._shapes = list(itertools.pairwise(widths))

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


def burgers(viscosity: float = 0.01 / np.pi, points: int = 600) -> Pinn:
    """u_t + u u_x = viscosity u_xx for |x| < 1, t < 1, from -sin(pi x), and u = 0 at the ends."""
    import jax.numpy as jnp

    network, random = _Network(2, 20, 20, 20, 1), np.random.default_rng(0)
    inside = random.uniform([-1, 0], [1, 1], (points, 2))
    x, t = np.linspace(-1, 1, 80), np.linspace(0, 1, 40)
    edge = np.column_stack([np.r_[x, 0 * t - 1, 0 * t + 1], np.r_[0 * x, t, t]])

    def loss(weights: Any) -> Any:
        def u(points: Any) -> Any:
            return network(weights, points)

        u_x, u_t = _derivative(u, 0), _derivative(u, 1)
        residual = u_t(inside) + u(inside) * u_x(inside) - viscosity * _derivative(u_x, 0)(inside)
        return jnp.mean(residual**2) + jnp.mean((u(edge) + np.sin(np.pi * edge[:, 0])) ** 2)

    return Pinn(loss, network.start)
