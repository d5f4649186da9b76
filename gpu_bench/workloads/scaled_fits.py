"""Fits whose variables differ greatly in their curvature, and are only weakly coupled.

The text is that of Python's own `help`, and the photographs are scikit-learn's.
"""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from gpu_bench.workloads.applications import Application, photograph

_Loss = Callable[[Any], tuple[Any, Any]]


def _fit(design: Any, loss: _Loss, ridge: float) -> Any:
    """The sum of a loss over the scores, plus a penalty."""
    transposed = design.T.copy()

    def objective(x: Any) -> tuple[Any, Any]:
        with np.errstate(all="ignore"):
            f, slopes = loss(design @ x)
            return f + ridge * (x @ x) / 2, transposed @ slopes + ridge * x

    return objective, np.zeros(design.shape[1])


def _squares(target: Any) -> _Loss:
    return lambda scores: (np.sum((scores - target) ** 2) / 2, scores - target)


def _logistic(outcomes: Any) -> _Loss:
    from scipy.special import expit

    return lambda s: (np.sum(np.logaddexp(0, s) - outcomes * s), expit(s) - outcomes)


def _indicators(*factors: Any) -> Any:
    """A column for each level of each factor."""
    from scipy import sparse

    levels = [np.unique(factor, return_inverse=True)[1] for factor in factors]
    blocks = [sparse.csr_array((np.ones(len(k)), (np.arange(len(k)), k))) for k in levels]
    return sparse.hstack(blocks, format="csr")


def _words() -> Any:
    from pydoc_data.topics import topics

    return np.array(re.findall(r"[a-z]+|[.,]", " ".join(topics.values()).lower()))


def _zipf(random: Any, levels: int, count: int) -> Any:
    """Levels in a random order, of which the k-th most common has a share of about 1 / k."""
    shares = random.permutation(1 / np.arange(1, levels + 1))
    return random.choice(levels, count, p=shares / shares.sum())


def word_lengths() -> Any:
    """The length of a word, from the words on either side."""
    words = _words()
    lengths = np.char.str_len(words[1:-1])
    return _fit(_indicators(words[:-2], words[2:]), _squares(lengths - lengths.mean()), 1.0)


def punctuation() -> Any:
    """Whether a comma or a full stop follows a word."""
    words = _words()
    return _fit(_indicators(words[:-1]), _logistic(np.isin(words[1:], [".", ","])), 0.1)


def colour_table() -> Any:
    """The blue of a pixel, from its red and green in 48 levels each and from its row."""
    image = photograph("china")[::2, ::2]
    red, green, blue = image.reshape(-1, 3).T
    cells, rows = 48 * np.round(47 * red) + np.round(47 * green), np.indices(image.shape[:2])[0]
    return _fit(_indicators(cells, rows.ravel() // 16), _squares(blue - blue.mean()), 0.1)


def word_counts(words: int = 20_000, documents: int = 30_000) -> Any:
    """Ridge regression on simulated documents of 20 words each."""
    from scipy import sparse

    random, places = np.random.default_rng(0), np.arange(20 * documents)
    counts = sparse.csr_array((places * 0 + 1.0, (places // 20, _zipf(random, words, len(places)))))
    target = counts @ random.normal(size=counts.shape[1]) + random.normal(size=documents)
    return _fit(counts, _squares(target), 1.0)


def random_units(columns: int = 500) -> Any:
    """Least squares on simulated features, in units that span four orders of magnitude."""
    random = np.random.default_rng(0)
    features = random.normal(size=(4 * columns, columns))
    target = features @ random.normal(size=columns) + random.normal(size=len(features))
    return _fit(features * 10 ** random.uniform(-2, 2, columns), _squares(target), 0.0)


def ratings(players: int = 5000, games: int = 100_000) -> Any:
    """Bradley and Terry's model on simulated games, of which a few players play most."""
    from scipy import sparse

    random = np.random.default_rng(0)
    sides = _zipf(random, players, 2 * games)
    design = sparse.csr_array((np.tile([1.0, -1.0], games), (np.arange(2 * games) // 2, sides)))
    wins = design @ random.normal(size=design.shape[1]) > random.logistic(size=games)
    return _fit(design, _logistic(wins), 0.1)


def fixed_effects(rows: int = 100_000) -> Any:
    """Poisson regression of simulated sales on a product and a shop."""
    random = np.random.default_rng(0)
    design = _indicators(_zipf(random, 8000, rows), _zipf(random, 1000, rows))
    counts = random.poisson(np.exp(design @ random.normal(0, 0.7, design.shape[1])))
    return _fit(design, lambda s: (np.sum(np.exp(s) - counts * s), np.exp(s) - counts), 0.5)


SCALED_FITS: dict[str, Application] = {
    "ridge, word lengths": word_lengths,
    "logistic, punctuation": punctuation,
    "a colour table, photograph": colour_table,
    "ridge, word counts": word_counts,
    "least squares, random units": random_units,
    "Bradley-Terry ratings": ratings,
    "Poisson, fixed effects": fixed_effects,
}
