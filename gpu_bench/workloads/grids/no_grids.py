"""Shaped arrays whose neighbouring entries have nothing to do with each other."""

from typing import Any

import numpy as np

from gpu_bench.workloads.field import Workload
from gpu_bench.workloads.grids import own
from gpu_bench.workloads.grids.common import workload


def embedding(count: int = 300) -> Workload:
    """Points in a plane whose distances match those between scikit-learn's digits."""
    from scipy.spatial.distance import cdist
    from sklearn.datasets import load_digits
    from sklearn.decomposition import PCA

    digits = load_digits().data[:count]
    wanted = cdist(digits, digits)

    def objective(x: Any) -> tuple[float, Any]:
        distances = cdist(x, x)
        pulls = (distances - wanted) / (distances + np.eye(count))
        return np.sum((distances - wanted) ** 2) / 4, pulls.sum(axis=1)[:, None] * x - pulls @ x

    return workload(objective, PCA(2, svd_solver="full").fit_transform(digits), 0.1, 600)


def classifier() -> Workload:
    """Softmax regression on 30 raw features and their squares, of scikit-learn's breast cancer."""
    from scipy.special import log_softmax
    from sklearn.datasets import load_breast_cancer

    features, labels = load_breast_cancer(return_X_y=True)
    features = features / features.mean(axis=0)
    features, wanted = np.hstack([features, features**2]), np.eye(2)[labels]

    def objective(w: Any) -> tuple[float, Any]:
        scores = log_softmax(features @ w, axis=1)
        return np.sum(w * w) / 2 - np.sum(wanted * scores), w + features.T @ (
            np.exp(scores) - wanted
        )

    return workload(objective, np.zeros((60, 2)), 0.01, 1000)


def shuffled() -> Workload:
    """The inpainting workload, with its entries stored in a random order."""
    plain = own.inpainting(96)
    order = np.random.default_rng(0).permutation(plain.start(0).size)
    back = np.argsort(order)

    def objective(x: Any) -> tuple[float, Any]:
        f, g = plain.objective(x[back])
        return f, g[order]

    return plain._replace(objective=objective, start=lambda seed: plain.start(seed)[order])
