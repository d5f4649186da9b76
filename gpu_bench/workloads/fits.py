"""Random convex fits on which a small gradient, or a learned metric, can hide a wrong x.

Each has one minimizer, which Newton's method finds in float64. The objective computes in the
precision of x, in random units of x and of f.
"""

import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from scalcg_xp import minimize

# A run is wrong once its gap in f is this share of the first, and 100 roundings. It is also wrong
# if its error in x is over this share of |x|, and over three times that of the better peer.
_GAP = {"float64": 1e-6, "float32": 1e-4}
_ERROR = {"float64": 3e-3, "float32": 3e-2}
_BUDGET = 6000

_Loss = Callable[[Any, Any], tuple[Any, Any, Any]]
"""From scores and targets to each row's loss, slope and curvature."""


def _squares(scores: Any, targets: Any) -> tuple[Any, Any, Any]:
    return (scores - targets) ** 2 / 2, scores - targets, np.ones_like(scores)


def _logistic(scores: Any, targets: Any) -> tuple[Any, Any, Any]:
    chances = (1 + np.tanh(scores / 2)) / 2
    return np.logaddexp(0, scores) - targets * scores, chances - targets, chances * (1 - chances)


def _squared_hinge(scores: Any, targets: Any) -> tuple[Any, Any, Any]:
    shortfall = np.maximum(0, 1 - targets * scores)
    return shortfall**2 / 2, -targets * shortfall, np.sign(shortfall)


class _Data(NamedTuple):
    """f is the mean loss of the scores design @ x, plus the sum of ridge x^2 / 2."""

    design: Any
    targets: Any
    loss: _Loss
    ridge: Any
    x0: Any = 0.0
    graph: Any = None


def _many_rows(random: Any) -> _Data:
    """Clicks on items or their prices, with an intercept. Half of the runs start from its fit."""
    from scipy import sparse

    items = int(10 ** random.uniform(2.5, 3.5))
    rows = items * int(random.integers(5, 25))
    shown, each = random.integers(items, size=rows), np.arange(rows)
    design = sparse.csr_array((np.ones(2 * rows), (np.tile(each, 2), np.r_[shown + 1, 0 * each])))
    truth = np.r_[random.uniform(-3, -1), random.normal(size=design.shape[1] - 1)]
    ridge = np.r_[0, np.full(len(truth) - 1, 10 ** random.uniform(-1, 0.5) / rows)]
    if random.random() < 0.6:
        targets, loss = design @ truth > random.logistic(size=rows), _logistic
        intercept = np.log(targets.mean() / (1 - targets.mean()))
    else:
        targets, loss = (
            design @ truth + random.normal(10 ** random.uniform(0, 3), 1, rows),
            _squares,
        )
        intercept = targets.mean()
    x0 = np.zeros(len(truth))
    x0[0] = random.integers(2) * intercept
    return _Data(design, targets, loss, ridge, x0)


def _stiff_variable(random: Any) -> _Data:
    """A regression in which one to three features are in far larger units than the others."""
    columns = int(random.integers(5, 80))
    design = random.normal(size=(10 * columns, columns))
    design[:, : random.integers(1, 4)] *= 10 ** random.uniform(1, 2.5)
    design *= 10 ** random.uniform(-3, -1)
    sizes = np.linalg.norm(design, axis=0) / len(design) ** 0.5
    scores = design @ (random.normal(size=columns) / sizes) + random.normal(size=len(design))
    if random.random() < 0.5:
        return _Data(design, scores, _squares, np.zeros(columns))
    return _Data(design, scores > 0, _logistic, 0.01 * sizes.min() ** 2 * np.ones(columns))


def _more_unknowns(random: Any) -> _Data:
    """Sparse least squares in uneven units, which only a weak ridge makes unique."""
    from scipy import sparse

    rows = int(random.integers(80, 200))
    columns = int(rows * random.uniform(2, 4))
    present = random.random((rows, columns)) < random.uniform(6, 12) / columns
    design = present * random.normal(size=present.shape) * 10 ** random.uniform(-1, 1, columns)
    ridge = np.full(columns, 10 ** random.uniform(-8, -3) / rows)
    return _Data(sparse.csr_array(design), random.normal(size=rows), _squares, ridge)


def _components(random: Any) -> _Data:
    """Heights from differences, on chains with shortcuts. A faint ridge fixes each chain's mean."""
    from scipy import sparse

    owners = np.repeat(np.arange(count := random.integers(3, 40)), random.integers(2, 60, count))
    i = np.tile(np.arange(len(owners)), 2)
    j = np.minimum(i + np.repeat([1, random.integers(2, 6)], len(owners)), len(owners) - 1)
    edges = random.permutation(len(owners))[np.stack([i, j])[:, (owners[i] == owners[j]) & (i < j)]]
    weights = 10 ** random.uniform(-0.7, 0.7, edges.shape[1])
    places = np.tile(np.arange(len(weights)), 2), edges.ravel()
    design = sparse.csr_array((np.r_[weights, -weights], places), (len(weights), len(owners)))
    ridge = np.full(len(owners), 1e-10 / len(weights))
    return _Data(design, weights * random.normal(size=len(weights)), _squares, ridge, graph=edges)


def _hinge(random: Any) -> _Data:
    """A support vector machine with an intercept, on sparse features in uneven units."""
    columns = int(random.integers(10, 150))
    rows = int(columns * random.uniform(1, 10))
    design = (random.random((rows, columns)) < 0.2) * random.normal(size=(rows, columns))
    scores = design @ random.normal(size=columns) + random.normal(1, random.random(), rows)
    design *= 10 ** random.uniform(-1, 0.5, columns)
    design[:, 0] = 1
    ridge = np.full(columns, 10 ** random.uniform(-2, 0) / rows)
    return _Data(design, np.sign(scores), _squared_hinge, ridge)


KINDS = {
    "mean of many rows": _many_rows,
    "a stiff variable": _stiff_variable,
    "more unknowns than data": _more_unknowns,
    "several components": _components,
    "a hinge": _hinge,
}


class Outcome(NamedTuple):
    success: bool
    gap: float  # in f, as a share of the first; 0 within 100 roundings
    error: float  # in x, as a share of the minimizer's length
    calls: int


class Fit:
    """Odd seeds are in float32. The first two of every four keep the data's own units."""

    def __init__(self, seed: int, kind: str) -> None:
        random = np.random.default_rng([seed, list(KINDS).index(kind)])
        self.data, self.dtype = KINDS[kind](random), ("float64", "float32")[seed % 2]
        self.unit, self.factor = (10 ** (random.uniform(-3, 3, 2) * (seed // 2 % 2))).tolist()
        self._start = self.data.x0 + np.zeros(len(self.data.ridge))
        self._arrays = {
            dtype: [a.astype(dtype) for a in (*self.data[:2], self.data.ridge)]
            for dtype in ("float64", self.dtype)
        }

    def _unscaled(self, x: Any) -> tuple[Any, Any, Any]:
        design, targets, ridge = self._arrays[x.dtype.name]
        losses, slopes, curvatures = self.data.loss(design @ x, targets)
        f = losses.mean() + (ridge * x) @ x / 2
        return f, slopes @ design / len(targets) + ridge * x, curvatures

    @np.errstate(all="ignore")
    def __call__(self, x: Any) -> tuple[Any, Any]:
        """It computes in its own precision, also for a solver that passes float64."""
        f, g, _ = self._unscaled(x.astype(self.dtype) / self.unit)
        return self.factor * f, self.factor / self.unit * g

    @cached_property
    def minimizer(self) -> Any:
        """In the data's units, by Newton's method with halving."""
        from scipy import sparse
        from scipy.sparse.linalg import spsolve

        design, x = sparse.csc_array(self.data.design), self._start
        for _ in range(100):
            f, g, curvatures = self._unscaled(x)
            hessian = design.T @ sparse.diags_array(curvatures / len(curvatures)) @ design
            step = spsolve((hessian + sparse.diags_array(self.data.ridge)).tocsc(), g)
            if g @ step < 1e-17 * f:
                break
            while self._unscaled(x - step)[0] > f * (1 + 1e-13):
                step /= 2
            x = x - step
        return x

    def _outcome(self, result: Any) -> Outcome:
        x, best = result.x.astype(float) / self.unit, self.minimizer
        first, f, least = (self._unscaled(point)[0] for point in (self._start, x, best))
        is_rounding = f - least <= 100 * np.finfo(self.dtype).eps * least
        gap = 0.0 if is_rounding else (f - least) / (first - least)
        # One large entry, such as an intercept, must not hide the error in the others.
        error = float(np.linalg.norm(x - best) / np.linalg.norm(np.sort(abs(best))[:-1]))
        return Outcome(bool(result.success), gap, error, result.nfev)

    def ours(self, **options: Any) -> Outcome:
        x0 = (self.unit * self._start).astype(self.dtype)
        options = {"graph": self.data.graph, "maxfev": _BUDGET} | options
        return self._outcome(minimize(self, x0, jac=True, **options))

    def lbfgsb(self) -> Outcome:
        """With its defaults."""
        import scipy.optimize

        with warnings.catch_warnings(action="ignore"):
            x0 = self.unit * self._start
            return self._outcome(scipy.optimize.minimize(self, x0, jac=True, method="L-BFGS-B"))

    def verdict(self, own: Outcome, *peers: Outcome) -> str:
        allowed = max(_ERROR[self.dtype], 3 * min(peer.error for peer in peers))
        if own.gap <= _GAP[self.dtype] and own.error <= allowed:
            return "right" if own.success else "false failure"
        return "false success" if own.success else "other failure"
