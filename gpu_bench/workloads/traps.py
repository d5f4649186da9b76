"""Small problems on which a gradient is small far from the minimum, in random units."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from scalcg_xp import minimize


def _double_well(u: Any) -> tuple[Any, Any]:
    return (u * u - 1) ** 2, 4 * u * (u * u - 1)


def _bump(u: Any) -> tuple[Any, Any]:
    """A bowl with a maximum in its middle, and a minimum of 0 where u * u = log 4."""
    bump = 4 * np.exp(-u * u)
    return u * u + bump - (1 + float(np.log(4))), 2 * u * (1 - bump)


def _morse(u: Any) -> tuple[Any, Any]:
    decay = np.exp(2 - 2 * u)
    return (1 - decay) ** 2, 4 * decay * (1 - decay)


def _gaussian(u: Any) -> tuple[Any, Any]:
    well = np.exp(-((u - 8) ** 2) / 2)
    return 1 - well, (u - 8) * well


def _cosh(u: Any) -> tuple[Any, Any]:
    return np.cosh(u - 1) - 1, np.sinh(u - 1)


KINDS = "beside a saddle", "on a plateau", "singular precond", "other options on resuming"


class Trap(NamedTuple):
    """f = factor (offset + sum w_i shape(x_i / unit)), whose sum is 0 at every minimum."""

    kind: str
    shape: Callable[[Any], tuple[Any, Any]]
    factor: float
    unit: float
    offset: float
    weights: Any
    x0: Any
    options: list[dict[str, Any]]  # of each call; a later one resumes the one before

    @classmethod
    def draw(cls, seed: int, kind: str) -> "Trap":
        random = np.random.default_rng(seed)
        dtype, n = str(random.choice(["float64", "float32"])), 6
        unit, factor = 10 ** random.uniform(-6, 6), 10 ** random.uniform(-6, 6)
        digits = 4 if dtype == "float32" else 6
        offset = random.choice([-1, 0, 1]) * 10 ** random.uniform(0, digits)
        shape, start, options = _cosh, random.uniform(2, 4, n), [dict[str, Any]()]
        if kind == KINDS[0]:
            shape, n = (_double_well, _bump)[seed % 2], int(random.integers(1, 4))
            start = 10 ** random.uniform(-10, -3) * random.uniform(0.7, 1.3, n)
        elif kind == KINDS[1]:
            shape, n = (_morse, _gaussian)[seed % 2], 1
            start = random.uniform(2, 6, n) * (random.integers(2) if seed % 2 else 1)
        elif kind == KINDS[2]:
            basis = np.linalg.qr(random.normal(size=(n, n)))[0] if seed % 2 else np.eye(n)
            matrix = (basis[:, 2:] @ basis[:, 2:].T).astype(dtype)
            options = [{"precond": lambda v: matrix @ v, "maxiter": 200}]
        else:
            sizes = unit * random.uniform(0.5, 2, n).astype(dtype)
            choices: list[dict[str, Any]] = [
                *({}, {"x_scale": sizes}, {"x_scale": 1 / unit}, {"memory": "full"}),
                *({"precond": lambda v, k=k: k * v} for k in (sizes, 1 / sizes)),
            ]
            first, second = (choices[k] for k in random.permutation(len(choices))[:2])
            options = [first | {"maxiter": int(random.integers(1, 5))}, second]
        weights, x0 = random.uniform(0.3, 3, n), (start * unit).astype(dtype)
        return cls(kind, shape, factor, unit, float(offset), weights, x0, options)

    @np.errstate(all="ignore")
    def __call__(self, x: Any) -> tuple[Any, Any]:
        terms, slopes = self.shape(x / self.unit)
        weights = self.weights.astype(x.dtype)
        return self.factor * (
            self.offset + weights @ terms
        ), self.factor / self.unit * weights * slopes

    def solve(self) -> tuple[str, int]:
        """The verdict, and the calls. An error that names `precond` is a failure."""
        state = None
        for options in self.options:
            try:
                result = minimize(self.__call__, self.x0, jac=True, state=state, **options)
            except ValueError as error:
                if "precond" not in str(error):
                    raise
                return "other failure", 0
            state = result.state
        return self._verdict(result.x, result.success), result.nfev

    @np.errstate(all="ignore")
    def _verdict(self, x: Any, success: bool) -> str:
        """As for a `Bowl`."""
        gap, first = (
            self.weights @ self.shape(point.astype(float) / self.unit)[0] for point in (x, self.x0)
        )
        rounding = np.finfo(x.dtype).eps * (abs(self.offset) + 1)
        if success:
            return "right" if gap <= max(1e-3 * first, 100 * rounding) else "false success"
        return "false failure" if gap <= 4 * rounding else "other failure"
