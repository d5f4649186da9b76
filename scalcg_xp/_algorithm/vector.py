"""Vectors known only as combinations of g, y, d, p and q."""

from collections.abc import Sequence
from typing import TypeAlias

from scalcg_xp._algorithm.state import Pair
from scalcg_xp._vectors import Coefficients, Reading

_Gram: TypeAlias = tuple[Coefficients, ...]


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


def basis(r: Reading, pair: Pair | None) -> tuple[Vector, Vector, Vector, Vector, Vector]:
    """The vectors g, y, d, p and q."""
    pp, pq, qq = (pair.pp, pair.pq, pair.qq) if pair else (0.0, 0.0, 0.0)
    gram = (
        (r.gg, r.gy, r.gd, r.gp, r.gq),
        (r.gy, r.yy, r.yd, r.yp, r.yq),
        (r.gd, r.yd, r.dd, r.dp, r.dq),
        (r.gp, r.yp, r.dp, pp, pq),
        (r.gq, r.yq, r.dq, pq, qq),
    )
    return (
        Vector((1.0, 0.0, 0.0, 0.0, 0.0), gram, gram[0]),
        Vector((0.0, 1.0, 0.0, 0.0, 0.0), gram, gram[1]),
        Vector((0.0, 0.0, 1.0, 0.0, 0.0), gram, gram[2]),
        Vector((0.0, 0.0, 0.0, 1.0, 0.0), gram, gram[3]),
        Vector((0.0, 0.0, 0.0, 0.0, 1.0), gram, gram[4]),
    )
