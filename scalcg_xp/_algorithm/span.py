"""Vectors known only as combinations of g, y, d, p and q."""

from typing import NamedTuple, TypeAlias

from scalcg_xp._vectors.protocol import Coefficients, Reading

_Gram: TypeAlias = tuple[Coefficients, ...]


class Pair(NamedTuple):
    """What was known at the last restart, whose s and y were `step` p and q."""

    step: float
    theta: float
    pp: float
    pq: float
    qq: float


class Vector:
    """Five coefficients that behave like the long vector; `u @ v` is the inner product."""

    __slots__ = ("_gram", "coefficients")

    def __init__(self, coefficients: Coefficients, gram: _Gram) -> None:
        self.coefficients = coefficients
        self._gram = gram

    def __add__(self, other: "Vector") -> "Vector":
        a, b, c, d, e = self.coefficients
        v, w, x, y, z = other.coefficients
        return Vector((a + v, b + w, c + x, d + y, e + z), self._gram)

    def __sub__(self, other: "Vector") -> "Vector":
        return self + -1.0 * other

    def __rmul__(self, k: float) -> "Vector":
        a, b, c, d, e = self.coefficients
        return Vector((k * a, k * b, k * c, k * d, k * e), self._gram)

    def __matmul__(self, other: "Vector") -> float:
        v, w, x, y, z = other.coefficients
        total = 0.0
        for k, (a, b, c, d, e) in zip(self.coefficients, self._gram, strict=False):
            if k:
                total += k * (a * v + b * w + c * x + d * y + e * z)
        return total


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
        Vector((1.0, 0.0, 0.0, 0.0, 0.0), gram),
        Vector((0.0, 1.0, 0.0, 0.0, 0.0), gram),
        Vector((0.0, 0.0, 1.0, 0.0, 0.0), gram),
        Vector((0.0, 0.0, 0.0, 1.0, 0.0), gram),
        Vector((0.0, 0.0, 0.0, 0.0, 1.0), gram),
    )
