"""Vectors known only as combinations of g, y, d and the paper's one kept pair, p and q."""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

from scalcg_xp._algorithm.direction.step import Step
from scalcg_xp._algorithm.state import Pair
from scalcg_xp._vectors import InnerProducts

Coefficients: TypeAlias = tuple[float, float, float, float, float]
_Gram: TypeAlias = tuple[Coefficients, ...]

_UNITS: _Gram = (
    (1.0, 0.0, 0.0, 0.0, 0.0),
    (0.0, 1.0, 0.0, 0.0, 0.0),
    (0.0, 0.0, 1.0, 0.0, 0.0),
    (0.0, 0.0, 0.0, 1.0, 0.0),
    (0.0, 0.0, 0.0, 0.0, 1.0),
)


class Vector:
    """Five coefficients that behave like the long vector; `u @ v` is the inner product."""

    __slots__ = ("_gram", "_products", "coefficients")

    def __init__(
        self, coefficients: Coefficients, gram: _Gram, products: Sequence[float] | None = None
    ) -> None:
        self.coefficients = coefficients
        self._gram = gram
        self._products = products  # with g, y, d, p and q, once needed

    def __add__(self, other: "Vector") -> "Vector":
        a, b, c, d, e = self.coefficients
        v, w, x, y, z = other.coefficients
        return Vector((a + v, b + w, c + x, d + y, e + z), self._gram)

    def __sub__(self, other: "Vector") -> "Vector":
        a, b, c, d, e = self.coefficients
        v, w, x, y, z = other.coefficients
        return Vector((a - v, b - w, c - x, d - y, e - z), self._gram)

    def __rmul__(self, k: float) -> "Vector":
        a, b, c, d, e = self.coefficients
        return Vector((k * a, k * b, k * c, k * d, k * e), self._gram)

    def __matmul__(self, other: "Vector") -> float:
        if self._products is None:
            if other._products is not None:
                return other @ self
            v, w, x, y, z = self.coefficients
            self._products = [a * v + b * w + c * x + d * y + e * z for a, b, c, d, e in self._gram]
        a, b, c, d, e = self._products
        v, w, x, y, z = other.coefficients
        return a * v + b * w + c * x + d * y + e * z

    def cosine(self, other: "Vector") -> float:
        return (self @ other) / (math.sqrt(self @ self) * math.sqrt(other @ other))


class Kept(NamedTuple):
    """theta, s and y of the last restart."""

    theta: float
    s: Vector
    y: Vector


class Span(NamedTuple):
    """The vectors of a finished step."""

    g: Vector  # the gradient at the new point
    y: Vector  # the change in the gradient
    d: Vector  # the direction just searched
    s: Vector  # alpha d
    kept: Kept | None
    old_theta: float  # the factor of -g_old in d

    @property
    def g_old(self) -> Vector:
        return self.g - self.y

    @classmethod
    def of(cls, k: Step, measured: InnerProducts, pair: Pair | None, old_theta: float) -> "Span":
        pp, pq, qq = (pair.pp, pair.pq, pair.qq) if pair else (0.0, 0.0, 0.0)
        gp, yp, gq, yq = measured.pairs[:, 0].tolist() if pair else (0.0, 0.0, 0.0, 0.0)
        gram = (
            (measured.gg, measured.gy, measured.gd, gp, gq),
            (measured.gy, measured.yy, measured.yd, yp, yq),
            (measured.gd, measured.yd, measured.dd, measured.dp, measured.dq),
            (gp, yp, measured.dp, pp, pq),
            (gq, yq, measured.dq, pq, qq),
        )
        g, y, d, p, q = (Vector(unit, gram, row) for unit, row in zip(_UNITS, gram, strict=True))
        if k.slide:
            g, y = g + k.slide * y, (1 + k.slide) * y
        kept = Kept(pair.theta, pair.step * p, q) if pair else None
        return cls(g, y, d, k.alpha * d, kept, old_theta)
