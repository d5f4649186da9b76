"""Objectives from machine learning."""

from importlib import resources
from typing import Any

import numpy as np

from gpu_bench.peers.field_optimizers import torch_default_lbfgs
from gpu_bench.workloads import pinns
from gpu_bench.workloads.applications import photograph
from gpu_bench.workloads.field.workload import Workload, from_jax, from_torch


def style_transfer(side: int = 64) -> Workload:
    """Gatys's loss through the first stages of a pretrained ResNet-50, from Hugging Face."""
    import torch
    from transformers import ResNetModel
    from transformers.utils import logging

    logging.set_verbosity_error()
    logging.disable_progress_bar()
    network = ResNetModel.from_pretrained("microsoft/resnet-50").eval().requires_grad_(False)

    def features(image: Any) -> list[Any]:
        found = [network.embedder.embedder((image[None] - 0.45) / 0.225)]
        found.append(network.encoder.stages[0](network.embedder.pooler(found[0])))
        found.append(network.encoder.stages[1](found[1]))
        return [maps[0].flatten(1) for maps in found]

    def gram(maps: Any) -> Any:
        return maps @ maps.T / maps.shape[1]

    content, style = (
        photograph(name)[20 : 20 + 6 * side : 6, 120 : 120 + 6 * side : 6].transpose(2, 0, 1)
        for name in ("china", "flower")
    )
    wanted = features(torch.tensor(content).float())[-1]
    grams = [gram(maps) for maps in features(torch.tensor(style).float())]

    def loss(image: Any) -> Any:
        found = features(image)
        misfits = (
            ((gram(a) - b) ** 2).sum() / (b**2).sum() for a, b in zip(found, grams, strict=True)
        )
        return ((found[-1] - wanted) ** 2).mean() / (wanted**2).mean() + 30 * sum(misfits)

    def start(seed: int) -> Any:
        return content.ravel() + 0.01 * np.random.default_rng(seed).normal(size=content.size)

    return Workload(
        from_torch(loss, content.shape), start, 150, own_optimizer=torch_default_lbfgs()
    )


def physics_informed() -> Workload:
    pinn = pinns.burgers()
    return Workload(from_jax(pinn.loss), pinn.start, 1000, own_optimizer=torch_default_lbfgs())


def sparse_model() -> Workload:
    """Logistic regression on 2^20 hashed words and pairs of words.

    It tells the lines of scikit-learn's installed source from those of SciPy's.
    """
    from scipy.special import expit
    from sklearn.feature_extraction.text import HashingVectorizer

    lines = [
        [
            line
            for file in sorted(resources.files(package).iterdir(), key=lambda file: file.name)
            if file.name.endswith(".py")
            for line in file.read_text(encoding="utf-8").splitlines()
            if len(line.split()) > 2
        ]
        for package in ("sklearn.linear_model", "sklearn.metrics", "scipy.optimize", "scipy.signal")
    ]
    signs = np.repeat([1.0, 1.0, -1.0, -1.0], list(map(len, lines)))
    hashing = HashingVectorizer(ngram_range=(1, 2), alternate_sign=False)
    features = hashing.transform([line for part in lines for line in part])

    def objective(w: Any) -> tuple[float, Any]:
        margins = signs * (features @ w)
        return np.logaddexp(0, -margins).sum() + w @ w / 2, w - (signs * expit(-margins)) @ features

    def start(seed: int) -> Any:
        return 1e-3 * seed * np.random.default_rng(seed).normal(size=features.shape[1])

    return Workload(objective, start, 60)
