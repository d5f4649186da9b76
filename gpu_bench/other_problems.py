"""Objectives from outside the built-in collection, on synthetic data with fixed seeds."""

import zlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from gpu_bench.meter import Objective
from scalcg_xp import problems

Case = tuple[str, Objective, Any]


def _logistic(random: np.random.Generator) -> tuple[Objective, Any]:
    features = random.normal(size=(1000, 200)) * np.logspace(0, -1.5, 200)
    labels = np.sign(features @ random.normal(size=200) + random.normal(size=1000))
    signed = labels[:, None] * features

    def objective(w: Any) -> tuple[Any, Any]:
        margins = signed @ w
        miss = (1 - np.tanh(margins / 2)) / 2
        return np.logaddexp(0, -margins).mean() + 5e-6 * w @ w, 1e-5 * w - miss @ signed / 1000

    return objective, np.zeros(200)


def _factorization(random: np.random.Generator) -> tuple[Objective, Any]:
    matrix = random.normal(size=(120, 6)) * np.logspace(0, -1, 6) @ random.normal(size=(6, 120))
    seen = random.random(matrix.shape) < 0.3

    def objective(x: Any) -> tuple[Any, Any]:
        u, v = x.reshape(2, 120, 6)
        residual = seen * (u @ v.T - matrix)
        gradient = np.concatenate([residual @ v, residual.T @ u]).ravel()
        return (np.sum(residual**2) + 0.1 * x @ x) / 2, gradient + 0.1 * x

    return objective, 0.1 * random.normal(size=2 * 120 * 6)


def _denoising(random: np.random.Generator) -> tuple[Objective, Any]:
    noisy = np.kron(random.random((4, 4)), np.ones((20, 20))) + 0.1 * random.normal(size=(80, 80))

    def objective(x: Any) -> tuple[Any, Any]:
        u = x.reshape(noisy.shape)
        down, across = np.diff(u, axis=0, append=u[-1:]), np.diff(u, axis=1, append=u[:, -1:])
        slope = np.sqrt(down**2 + across**2 + 1e-5)
        flow = np.diff(down / slope, axis=0, prepend=0) + np.diff(across / slope, axis=1, prepend=0)
        return np.sum((u - noisy) ** 2) / 2 + 0.1 * slope.sum(), (u - noisy - 0.1 * flow).ravel()

    return objective, noisy.ravel().copy()


APPLICATIONS: dict[str, Callable[[np.random.Generator], tuple[Objective, Any]]] = {
    "logistic regression": _logistic,
    "matrix factorization": _factorization,
    "denoising": _denoising,
}


def application(name: str) -> Iterator[Case]:
    for seed in range(3):
        yield f"{name} {seed}", *APPLICATIONS[name](np.random.default_rng(seed))


def rescaled(name: str, n: int) -> Case:
    """A built-in function in other units, by a factor between 1/5 and 5.

    Many start at a round distance from their minimum, which flatters a first step of 1.
    """
    problem = problems.get(name, n)
    unit = 5.0 ** np.random.default_rng(zlib.crc32(name.encode())).uniform(-1, 1)

    def objective(z: Any) -> tuple[Any, Any]:
        f, g = problem(unit * z)
        return f, unit * g

    return f"{name} rescaled", objective, problem.x0 / unit
