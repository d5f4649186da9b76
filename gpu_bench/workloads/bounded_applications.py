"""Objectives with bounds, on the real data that scikit-learn ships."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpu_bench.measuring.meter import Objective
from gpu_bench.workloads.applications import blurred_photograph, table, with_intercept

Sides = tuple[Any, Any]


def _positive_ridge() -> tuple[Objective, Any, Sides]:
    """One digit's picture as a mix of 500 others."""
    pictures = table("digits", standardised=False)[0] / 16
    atoms, target = pictures[:500], pictures[-1]

    def objective(w: Any) -> tuple[Any, Any]:
        residual = w @ atoms - target
        return (residual @ residual + w @ w) / 2, atoms @ residual + w

    return objective, np.zeros(500), (0.0, np.inf)


def _svm_dual() -> tuple[Objective, Any, Sides]:
    features, labels = table("breast_cancer", standardised=True)
    distances = np.sum((features[:, None] - features) ** 2, axis=2)
    signs = 2.0 * labels - 1
    kernel = np.outer(signs, signs) * (np.exp(-distances / features.shape[1]) + 1)

    def objective(weights: Any) -> tuple[Any, Any]:
        margins = kernel @ weights
        return weights @ (margins / 2 - 1), margins - 1

    return objective, np.zeros(len(labels)), (0.0, 10.0)


def _deconvolution() -> tuple[Objective, Any, Sides]:
    blur, seen = blurred_photograph()

    def objective(x: Any) -> tuple[Any, Any]:
        residual = blur(x.reshape(seen.shape)) - seen
        return (np.sum(residual**2) + 1e-4 * x @ x) / 2, blur(residual).ravel() + 1e-4 * x

    return objective, np.full(seen.size, 0.5), (0.0, 1.0)


def _nonnegative_factorization() -> tuple[Objective, Any, Sides]:
    matrix, rank = table("digits", standardised=False)[0][:300] / 16, 8

    def objective(x: Any) -> tuple[Any, Any]:
        u, v = np.split(x.reshape(-1, rank), [len(matrix)])
        residual = u @ v.T - matrix
        g = np.append(residual @ v, residual.T @ u)
        return (np.sum(residual**2) + 0.1 * x @ x) / 2, g + 0.1 * x

    return objective, 0.4 * np.random.default_rng(0).random(sum(matrix.shape) * rank), (0.0, np.inf)


def _sparse_logistic() -> tuple[Objective, Any, Sides]:
    """An l1 penalty, with each weight split into two nonnegative parts."""
    features, labels = table("digits", standardised=True)
    signed = np.where(labels % 2, 1.0, -1.0)[:, None] * with_intercept(features)

    def objective(x: Any) -> tuple[Any, Any]:
        margins = signed @ np.subtract(*x.reshape(2, -1))
        g = (np.tanh(margins / 2) - 1) / 2 @ signed
        return np.logaddexp(0, -margins).sum() + 3 * x.sum(), np.append(g, -g) + 3

    return objective, np.zeros(2 * signed.shape[1]), (0.0, np.inf)


BOUNDED_APPLICATIONS: dict[str, Callable[[], tuple[Objective, Any, Sides]]] = {
    "positive ridge, digits": _positive_ridge,
    "SVM dual, breast cancer": _svm_dual,
    "deconvolution in [0, 1], photograph": _deconvolution,
    "nonnegative factorization, digits": _nonnegative_factorization,
    "l1 logistic, digits": _sparse_logistic,
}
