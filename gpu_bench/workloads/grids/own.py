"""Grid workloads that are written out in NumPy."""

from typing import Any

import numpy as np

from gpu_bench.workloads.field import Workload
from gpu_bench.workloads.grids.common import photograph, total_variation, workload
from scalcg_xp import problems


def _squared_jumps(x: Any, axes: tuple[int, ...], weights: Any = None) -> tuple[float, Any]:
    """Half the weighted squares of the differences along the axes."""
    f, g = 0.0, np.zeros_like(x)
    for k, axis in enumerate(axes):
        jumps = np.diff(x, axis=axis)
        flux = jumps if weights is None else weights[k] * jumps
        f += np.vdot(flux, jumps) / 2
        g -= np.diff(flux, axis=axis, prepend=0, append=0)
    return f, g


def built_in(name: str, n: int = 43200) -> Workload:
    problem = problems.get(name, n)
    x0 = problem.x0.reshape(problem.shape)
    return workload(problem, x0, 0.01 * abs(x0).max(), 1500, problem.bounds)


def registration(side: int = 128) -> Workload:
    """The smooth displacements that warp a photograph onto its distorted copy."""
    from scipy.interpolate import RectBivariateSpline
    from scipy.ndimage import gaussian_filter

    points = np.indices((side, side)).astype(float)
    image = RectBivariateSpline(*[np.arange(side)] * 2, gaussian_filter(photograph(side), 1.5))
    bump = np.prod(np.sin(np.pi * points / (side - 1)), axis=0)
    target = image.ev(*points + 3 * bump * np.sin(points[::-1] / 15))

    def objective(u: Any) -> tuple[float, Any]:
        moved = points + u
        inside = moved.clip(0, side - 1)
        error, (roughness, slopes) = image.ev(*inside) - target, _squared_jumps(u, (1, 2))
        edges = np.stack([image.ev(*inside, dx=1), image.ev(*inside, dy=1)]) * (moved == inside)
        return np.vdot(error, error) / 2 + 0.02 * roughness, error * edges + 0.02 * slopes

    return workload(objective, np.zeros((2, side, side)), 0.05, 600)


def inpainting(side: int = 128) -> Workload:
    """A colour photograph from a tenth of its pixels, with smoothed total variation."""
    truth = photograph(side, "astronaut")
    seen = np.random.default_rng(0).random((side, side, 1)) < 0.1

    def objective(x: Any) -> tuple[float, Any]:
        error, (roughness, slopes) = seen * (x - truth), total_variation(x, 0.05)
        return np.vdot(error, error) / 2 + 0.02 * roughness, error + 0.02 * slopes

    return workload(objective, np.full(truth.shape, 0.5), 0.02, 600)


def denoising(side: int = 384) -> Workload:
    """Light total variation on a noisy photograph: a grid that is well conditioned as it is."""
    noisy = photograph(side) + 0.1 * np.random.default_rng(0).normal(size=(side, side))

    def objective(x: Any) -> tuple[float, Any]:
        roughness, slopes = total_variation(x, 0.01)
        return np.sum((x - noisy) ** 2) / 2 + 0.1 * roughness, x - noisy + 0.1 * slopes

    return workload(objective, noisy, 0.01, 600)


def conduction(side: int = 40) -> Workload:
    """Temperatures in K in a cube that radiates, and whose conductivity varies thirtyfold."""
    points = np.indices((side,) * 3) / side
    conductivity = 30 ** (np.sin(4 * points[0] + 3 * points[1] * points[2]) / 2)
    weights = [np.delete(conductivity, 0, axis) for axis in range(3)]
    source = 5 * np.exp(-20 * ((points - 0.4) ** 2).sum(axis=0))

    def objective(t: Any) -> tuple[float, Any]:
        f, g = _squared_jumps(t, (0, 1, 2), weights)
        fourth = np.square(np.square(t))
        loss = 2e-11 * (fourth * t / 5 - 290.0**4 * t)
        return f + np.sum(loss - source * t), g + 2e-11 * (fourth - 290.0**4) - source

    return workload(objective, np.full((side,) * 3, 300.0), 1.0, 1000)


def path(points: int = 400) -> Workload:
    """A path in space with the least bending that passes near 40 points, beside an obstacle."""
    turns = np.linspace(0, 9, points)[:, None]
    truth = np.hstack([np.cos(turns), np.sin(turns), turns / 5])
    marks = (truth + 0.1 * np.random.default_rng(0).normal(size=truth.shape))[::10]

    def objective(x: Any) -> tuple[float, Any]:
        bends, error = np.diff(x, 2, axis=0), x[::10] - marks
        offsets = x - truth[points // 2] - 0.1
        closeness = 0.01 * np.exp(-8 * (offsets**2).sum(axis=1, keepdims=True))
        g = 3e3 * np.diff(np.pad(bends, ((2, 2), (0, 0))), 2, axis=0) - 16 * closeness * offsets
        g[::10] += error
        return (3e3 * np.vdot(bends, bends) + np.vdot(error, error)) / 2 + closeness.sum(), g

    return workload(objective, np.linspace(truth[0], truth[-1], points), 0.05, 5000)
