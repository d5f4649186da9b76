"""Recovering a state or an image from indirect, noisy measurements."""

from typing import Any

import numpy as np

from gpu_bench.workloads.field.workload import Workload, from_jax, from_torch
from scalcg_xp import Bounds


def data_assimilation(n: int = 400) -> Workload:
    """Strong-constraint 4D-Var on the Lorenz-96 model, from a forecast with an error of 0.5.

    Every second variable is observed after every second step, over four days of model time.
    """
    import jax
    import jax.numpy as jnp

    def tendency(u: Any) -> Any:
        return (jnp.roll(u, -1) - jnp.roll(u, 2)) * jnp.roll(u, 1) - u + 8

    def runge_kutta(u: Any, _: None, dt: float = 0.05) -> tuple[Any, Any]:
        a = tendency(u)
        b = tendency(u + dt / 2 * a)
        c = tendency(u + dt / 2 * b)
        u = u + dt / 6 * (a + 2 * b + 2 * c + tendency(u + dt * c))
        return u, u

    def observed(u: Any) -> Any:
        return jax.lax.scan(runge_kutta, u, length=16)[1][1::2, ::2]

    def cost(u: Any) -> Any:
        return (jnp.sum((u - forecast) ** 2) + jnp.sum((observed(u) - data) ** 2)) / (2 * 0.5**2)

    objective, random = from_jax(cost), np.random.default_rng(0)
    truth = np.asarray(jax.lax.scan(runge_kutta, 8 + random.normal(size=n), length=200)[0])
    forecast = truth + 0.5 * random.normal(size=n)
    data = observed(truth) + 0.5 * random.normal(size=(8, n // 2))
    return Workload(
        objective,
        lambda seed: forecast + 0.1 * np.random.default_rng(seed).normal(size=n),
        1000,
        starts=9,
    )


def waveform_inversion() -> Workload:
    """Wave speeds in m/s under folded layers, from two shots, by Deepwave's acoustic propagator."""
    import deepwave
    import torch
    from scipy.ndimage import gaussian_filter

    shape, steps, dt, hertz = (64, 160), 280, 0.003, 6
    depth, across = np.indices(shape)
    layer = (depth + 5 * np.sin(across / 17) + 4 * (across > 90)) // 11
    truth = 1700 + 130 * layer + 90 * (layer % 2)
    wavelet = deepwave.wavelets.ricker(hertz, steps, dt, 1.3 / hertz).repeat(2, 1, 1)
    receivers = torch.tensor([[[1, k] for k in range(0, shape[1], 2)]] * 2)

    def recorded(speed: Any) -> Any:
        return deepwave.scalar(
            speed,
            20.5,
            dt,
            source_amplitudes=wavelet,
            source_locations=torch.tensor([[[1, 45]], [[1, 115]]]),
            receiver_locations=receivers,
            pml_width=8,
            pml_freq=hertz,
            max_vel=2900,
        )[-1]

    def start(seed: int) -> Any:
        error = gaussian_filter(np.random.default_rng(seed).normal(size=shape), 8)
        return (gaussian_filter(truth, 7) + 500 * error).ravel()

    data = recorded(torch.tensor(truth, dtype=torch.float32))
    objective = from_torch(lambda speed: ((recorded(speed) - data) ** 2).sum(), shape)
    return Workload(objective, start, 50, Bounds(1400.0, 2900.0), shape=shape)


def tomography(side: int = 128, views: int = 60) -> Workload:
    """Attenuation x >= 0 in scikit-image's Shepp-Logan phantom, from counts of photons.

    The cost is the Poisson likelihood, plus a Huber penalty on neighbouring pixels.
    """
    from scipy import sparse
    from skimage.data import shepp_logan_phantom
    from skimage.transform import resize

    # Each pixel is shared between the two detector bins that its centre projects between.
    down, across = np.indices((side, side)).reshape(2, -1) - (side - 1) / 2
    angles, bins = np.linspace(0, np.pi, views, endpoint=False)[:, None], 3 * side // 2
    left, share = np.divmod(np.cos(angles) * across + np.sin(angles) * down + bins / 2, 1)
    rows = (left + bins * np.arange(views)[:, None]).astype(int).ravel()
    where = np.append(rows, rows + 1), np.tile(np.arange(side * side), 2 * views)
    project = sparse.csr_array((np.append(1 - share, share), where), (views * bins, side * side))
    truth, photons = 0.1 * resize(shepp_logan_phantom(), (side, side)).ravel(), 1e4
    counts = np.random.default_rng(0).poisson(photons * np.exp(-project @ truth))
    perfect_fit = np.sum(counts * (1 - np.log(counts / photons)))

    def objective(x: Any) -> tuple[float, Any]:
        lengths = project @ x
        expected = photons * np.exp(-lengths)
        f, g = np.sum(expected + counts * lengths) - perfect_fit, (counts - expected) @ project
        for axis in range(2):
            jumps = np.diff(x.reshape(side, side), axis=axis)
            slopes = jumps.clip(-1e-3, 1e-3)
            f += 2e5 * np.sum(slopes * (jumps - slopes / 2))
            g -= 2e5 * np.diff(slopes, axis=axis, prepend=0, append=0).ravel()
        return f, g

    def start(seed: int) -> Any:
        return truth.mean() * np.random.default_rng(seed).uniform(0.9, 1.1, truth.size)

    return Workload(objective, start, 300, Bounds(lower=0.0), shape=(side, side))
