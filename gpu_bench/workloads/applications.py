"""Objectives on the real data that scikit-learn ships, which credits each set's authors.

Each is a function that returns the objective and its usual start.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from gpu_bench.measuring.meter import Objective

Application = Callable[[], tuple[Objective, Any]]


def table(name: str, standardised: bool) -> tuple[Any, Any]:
    from sklearn import datasets

    keywords = {"scaled": False} if name == "diabetes" else {}
    features, target = getattr(datasets, f"load_{name}")(return_X_y=True, **keywords)
    if standardised:
        spread = features.std(axis=0)
        features = (features - features.mean(axis=0)) / np.where(spread > 0, spread, 1)
    return features, target


def photograph(name: str) -> Any:
    from sklearn.datasets import load_sample_image

    return load_sample_image(f"{name}.jpg") / 255


def with_intercept(features: Any) -> Any:
    return np.column_stack([features, np.ones(len(features))])


def _linear_model(features: Any, loss: Objective, ridge: float, outputs: int = 1) -> Any:
    """The mean of `loss` over the scores, plus a penalty on all but the intercepts."""
    design = with_intercept(features)
    penalty = ridge * (np.arange(design.shape[1]) < features.shape[1])[:, None]

    def objective(x: Any) -> tuple[Any, Any]:
        weights = x.reshape(-1, outputs)
        with np.errstate(all="ignore"):
            f, slopes = loss(design @ weights)
            g = design.T @ slopes / len(design) + penalty * weights
        return f / len(design) + np.sum(penalty * weights**2) / 2, g.ravel()

    return objective, np.zeros(design.shape[1] * outputs)


def _cross_entropy(labels: Any) -> Objective:
    one_hot = np.eye(labels.max() + 1)[labels]

    def loss(scores: Any) -> tuple[Any, Any]:
        scores = scores - scores.max(axis=1, keepdims=True)
        odds = np.exp(scores)
        total = odds.sum(axis=1, keepdims=True)
        return np.log(total).sum() - np.sum(one_hot * scores), odds / total - one_hot

    return loss


def _logistic(standardised: bool) -> Any:
    features, labels = table("breast_cancer", standardised)
    signs = 2.0 * labels[:, None] - 1

    def loss(scores: Any) -> tuple[Any, Any]:
        margins = signs * scores
        return np.logaddexp(0, -margins).sum(), signs * (np.tanh(margins / 2) - 1) / 2

    return _linear_model(features, loss, 1 / len(labels))


def _multinomial(standardised: bool) -> Any:
    features, labels = table("digits", standardised)
    return _linear_model(features, _cross_entropy(labels), 1 / len(labels), outputs=10)


def _poisson() -> Any:
    features, counts = table("diabetes", standardised=False)

    def loss(scores: Any) -> tuple[Any, Any]:
        rate = np.exp(scores)
        return np.sum(rate - counts[:, None] * scores), rate - counts[:, None]

    objective, x0 = _linear_model(features, loss, 1.0)
    x0[-1] = np.log(counts.mean())
    return objective, x0


def _network() -> Any:
    features, labels = table("digits", standardised=False)
    inputs, loss, hidden = with_intercept(features[:600] / 16), _cross_entropy(labels[:600]), 16
    split = inputs.shape[1] * hidden

    def objective(x: Any) -> tuple[Any, Any]:
        first, second = x[:split].reshape(-1, hidden), x[split:].reshape(hidden, -1)
        units = np.tanh(inputs @ first)
        f, slopes = loss(units @ second)
        g = np.append(inputs.T @ (slopes @ second.T * (1 - units**2)), units.T @ slopes)
        return (f + x @ x / 2) / len(inputs), (g + x) / len(inputs)

    return objective, 0.2 * np.random.default_rng(0).normal(size=split + 10 * hidden)


def _transport() -> Any:
    """The dual of entropic transport between the colours of two photographs."""
    here, there = (photograph(name).reshape(-1, 3)[::1367] for name in ("china", "flower"))
    cost, blur, n = np.sum((here[:, None] - there) ** 2, axis=2), 0.01, len(here)

    def objective(x: Any) -> tuple[Any, Any]:
        with np.errstate(all="ignore"):
            plan = np.exp((x[:n, None] + x[n:] - cost) / blur) / n**2
            g = np.append(plan.sum(axis=1), plan.sum(axis=0)) - 1 / n
            return blur * plan.sum() - x.sum() / n, g

    return objective, np.zeros(2 * n)


def _stress() -> Any:
    """Multidimensional scaling into the plane, from the principal components."""
    points, _ = table("wine", standardised=True)
    wanted = np.linalg.norm(points[:, None] - points, axis=2)

    def objective(x: Any) -> tuple[Any, Any]:
        z = x[0::2] + 1j * x[1::2]
        gaps = z[:, None] - z
        distance = np.abs(gaps)
        misfit = distance - wanted
        g = 2 * np.sum(misfit / (distance + np.eye(len(z))) * gaps, axis=1)
        return np.sum(misfit**2) / 2, g.view(float)

    return objective, (points @ np.linalg.svd(points)[2][:2].T).ravel()


def blurred_photograph(side: int = 64) -> tuple[Callable[[Any], Any], Any]:
    """A periodic Gaussian blur, which is its own transpose, and a noisy picture under it."""
    picture = photograph("china").mean(axis=2)[100 : 100 + 3 * side : 3, 150 : 150 + 3 * side : 3]
    frequency = np.hypot(np.fft.fftfreq(side)[:, None], np.fft.rfftfreq(side))
    response = np.exp(-2 * (1.5 * np.pi * frequency) ** 2)

    def blur(image: Any) -> Any:
        return np.fft.irfft2(response * np.fft.rfft2(image))

    return blur, blur(picture) + 0.01 * np.random.default_rng(0).normal(size=picture.shape)


def _deblurring() -> Any:
    blur, seen = blurred_photograph()

    def objective(x: Any) -> tuple[Any, Any]:
        u = x.reshape(seen.shape)
        residual = blur(u) - seen
        down, across = np.diff(u, axis=0, append=u[-1:]), np.diff(u, axis=1, append=u[:, -1:])
        slope = np.sqrt(down**2 + across**2 + 1e-4)
        flow = np.diff(down / slope, axis=0, prepend=0) + np.diff(across / slope, axis=1, prepend=0)
        return np.sum(residual**2) / 2 + 2e-3 * slope.sum(), (blur(residual) - 2e-3 * flow).ravel()

    return objective, seen.ravel().copy()


def _factorization() -> Any:
    """Rank 8, from 60% of the pixels of 300 digits."""
    matrix, rank = table("digits", standardised=False)[0][:300] / 16, 8
    random = np.random.default_rng(0)
    seen = random.random(matrix.shape) < 0.6

    def objective(x: Any) -> tuple[Any, Any]:
        u, v = np.split(x.reshape(-1, rank), [len(matrix)])
        residual = seen * (u @ v.T - matrix)
        g = np.append(residual @ v, residual.T @ u)
        return (np.sum(residual**2) + 0.3 * x @ x) / 2, g + 0.3 * x

    return objective, 0.1 * random.normal(size=sum(matrix.shape) * rank)


APPLICATIONS: dict[str, Application] = {
    "logistic, breast cancer, raw": partial(_logistic, False),
    "logistic, breast cancer, standardised": partial(_logistic, True),
    "logistic, digits, raw": partial(_multinomial, False),
    "logistic, digits, standardised": partial(_multinomial, True),
    "Poisson, diabetes, raw": _poisson,
    "tanh network, digits": _network,
    "entropic transport, photographs": _transport,
    "MDS stress, wine": _stress,
    "TV deblurring, photograph": _deblurring,
    "factorization, digits": _factorization,
}


def perturbed(x0: Any, seed: int) -> Any:
    """Rounding alone can move a count by a tenth, so each problem is run from several starts."""
    return x0 + 1e-6 * np.random.default_rng(seed).normal(size=x0.shape)
