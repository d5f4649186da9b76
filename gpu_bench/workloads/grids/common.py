"""What the grid workloads share."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpu_bench.workloads.field import Workload
from scalcg_xp import Bounds

Shaped = Callable[[Any], tuple[Any, Any]]


def workload(
    objective: Shaped, x0: Any, spread: float, budget: int, bounds: Bounds | None = None
) -> Workload:
    """Its starts are x0 plus a smooth random field of about this spread."""
    from scipy.ndimage import gaussian_filter

    def flat(x: Any) -> tuple[float, Any]:
        f, g = objective(x.reshape(x0.shape))
        return float(f), np.ravel(g)

    def start(seed: int) -> Any:
        noise = np.random.default_rng(seed).normal(size=x0.shape)
        noise = gaussian_filter(noise, [m / 16 * (m >= 16) for m in x0.shape], mode="wrap")
        return (x0 + spread / noise.std() * noise).ravel()

    return Workload(flat, start, budget, bounds, shape=x0.shape)


def photograph(side: int, name: str = "camera") -> Any:
    """One of scikit-image's, in [0, 1]."""
    from skimage import data, img_as_float, transform

    return transform.resize(img_as_float(getattr(data, name)()), (side, side), anti_aliasing=True)


def total_variation(x: Any, smoothing: float) -> tuple[float, Any]:
    """Of the first two axes, each by itself, and smoothed near zero."""
    f, g = 0.0, np.zeros_like(x)
    for axis in range(2):
        jumps = np.diff(x, axis=axis)
        lengths = np.sqrt(jumps * jumps + smoothing**2)
        f += lengths.sum()
        g -= np.diff(jumps / lengths, axis=axis, prepend=0, append=0)
    return f, g
