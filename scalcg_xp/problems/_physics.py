"""The two MINPACK-2 applications that have no grid."""

import math

import array_api_compat as compat
import numpy as np

from scalcg_xp._basics.arrays import Array, on_host
from scalcg_xp.problems._problem import Function, Spec, add_at, subtract_at

_TEMPERATURE = 7.0
_ELECTRON_MASS = 9.11e-28
# A CPU wants a block in its cache, and a GPU few launches.
_PAIRS_ON_HOST, _PAIRS_ON_DEVICE = 1 << 15, 1 << 22


def _superconductor(critical: float, field: float, depth: float) -> tuple[float, float]:
    """A material's Ginzburg-Landau coefficients alpha and beta."""
    k = (4.80e-10 / 2.99e10) ** 2 / _ELECTRON_MASS
    r = (_TEMPERATURE / critical) ** 2
    alpha = -2e18 * k * (field * depth) ** 2 * (1 - r) / (1 + r)
    beta = 16e36 * math.pi * (k * field * depth**2 / (1 + r)) ** 2
    return alpha, beta


def ginzburg_landau(spec: Spec) -> tuple[Function, Array]:
    """A periodic tin-lead-tin superconductor in one dimension."""
    spec.require(at_least=4)
    xp = spec.xp
    lead, tin = _superconductor(7.32, 803.0, 3.7e-6), _superconductor(3.73, 309.0, 3.4e-6)
    gamma = 1e30 * 1.05459e-27**2 / (4 * _ELECTRON_MASS)
    outer = spec.n // 4
    layers = [outer, spec.n - 2 * outer, outer]
    h = np.repeat([2.2 / outer, 2 / layers[1], 2.2 / outer], layers)
    alpha, beta = np.repeat([tin, lead, tin], layers, axis=0).T
    quadratic, quartic, stiffness = map(spec.constant, (h * alpha / 3, h * beta / 10, gamma / h))

    def function(u: Array) -> tuple[Array, Array]:
        w = xp.roll(u, -1)
        uu, uw, ww = u * u, u * w, w * w
        pull = stiffness * (w - u)
        f = xp.sum(
            quadratic * (uu + uw + ww)
            + quartic * (uu * (uu + uw + ww) + ww * (uw + ww))
            + pull * (w - u)
        )
        by_u = quadratic * (2 * u + w) + quartic * (uu * (4 * u + 3 * w) + ww * (2 * u + w))
        by_w = quadratic * (2 * w + u) + quartic * (ww * (4 * w + 3 * u) + uu * (2 * w + u))
        return f, by_u - 2 * pull + xp.roll(by_w + 2 * pull, 1)

    return function, spec.repeated(math.sqrt((lead[1] + tin[1]) / (2 * (tin[0] - lead[0]))))


def lennard_jones(spec: Spec) -> tuple[Function, Array]:
    """A cluster of n / 3 atoms, a few rows of the table of pairs at a time."""
    spec.require(at_least=6, multiple_of=3)
    xp, atoms = spec.xp, spec.n // 3
    number = xp.arange(atoms, device=spec.device)
    far = spec.constant(math.inf)
    is_traced = compat.device(far) is None
    pairs = _PAIRS_ON_HOST if is_traced or on_host(far) else _PAIRS_ON_DEVICE

    def function(x: Array) -> tuple[Array, Array]:
        axes = [xp.asarray(x[axis::3], copy=True) for axis in range(3)]
        forces = [xp.zeros_like(axis) for axis in axes]
        f, start = 0.0, 0
        while start < atoms:
            stop = min(atoms, start + max(1, pairs // (atoms - start)))
            rows, columns = slice(start, stop), slice(start, atoms)
            gaps = [axis[rows, None] - axis[columns] for axis in axes]
            squared = gaps[0] * gaps[0]
            squared += gaps[1] * gaps[1]
            squared += gaps[2] * gaps[2]
            weight = 1 / xp.where(number[rows, None] < number[columns], squared, far)
            inverse6 = weight * weight * weight
            f = f + xp.sum(inverse6 * (inverse6 - 2))
            weight *= inverse6
            weight *= 1 - inverse6
            for k, pull in enumerate(gaps):
                pull *= weight
                forces[k] = add_at(forces[k], rows, xp.sum(pull, axis=1))
                forces[k] = subtract_at(forces[k], columns, xp.sum(pull, axis=0))
            start = stop
        return f, 12 * xp.reshape(xp.stack(forces, axis=1), (-1,))

    side, k = int((atoms + 0.5) ** (1 / 3)), np.arange(atoms)
    lattice = np.stack([k % side, k // side % side, k // side**2], axis=1)
    return function, spec.constant(lattice.ravel())
