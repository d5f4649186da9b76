"""Functions whose variables meet in a sum over all of them, or in a band."""

from collections.abc import Callable

from scalcg_xp._basics.arrays import Array, Namespace
from scalcg_xp.problems._problem import HEAD, TAIL, Function, Spec, add_at, subtract_at


def trigonometric(spec: Spec) -> tuple[Function, Array]:
    xp, i = spec.xp, spec.indices()

    def function(x: Array) -> tuple[Array, Array]:
        # 1 - cos x, in a form that does not cancel near the minimum.
        sine, versine = xp.sin(x), 2 * xp.sin(x / 2) ** 2
        r = xp.sum(versine) + i * versine - sine
        return xp.sum(r * r), 2 * (xp.sum(r) * sine + r * (i * sine + versine - 1))

    return function, spec.repeated(0.2)


def _on_sphere(
    xp: Namespace, radius_squared: float, residual: Callable[[Array], tuple[Array, Array]]
) -> Function:
    """Squared residuals of all variables but the last, plus (x.x - radius_squared)^2."""

    def function(x: Array) -> tuple[Array, Array]:
        r, derivative = residual(x[:-1])
        excess = xp.sum(x * x) - radius_squared
        return xp.sum(r * r) + excess * excess, add_at(4 * excess * x, HEAD, 2 * r * derivative)

    return function


def penalty(spec: Spec) -> tuple[Function, Array]:
    spec.require(at_least=5)
    return _on_sphere(spec.xp, 0.25, lambda x: (x - 1, 1.0)), spec.indices()


def qp1(spec: Spec) -> tuple[Function, Array]:
    spec.require(at_least=5)
    return _on_sphere(spec.xp, 0.5, lambda x: (x * x - 2, 2 * x)), spec.repeated(1)


def qp2(spec: Spec) -> tuple[Function, Array]:
    spec.require(at_least=5)
    xp = spec.xp
    return _on_sphere(xp, 100, lambda x: (x * x - xp.sin(x), 2 * x - xp.cos(x))), spec.repeated(1)


def _diagonal_and_total(xp: Namespace, diagonal: Array, weight: float) -> Function:
    """sum(diagonal x^2) + weight (sum x)^2."""

    def function(x: Array) -> tuple[Array, Array]:
        half = diagonal * x + weight * xp.sum(x)
        return xp.sum(half * x), 2 * half

    return function


def perturbed_quadratic(spec: Spec) -> tuple[Function, Array]:
    return _diagonal_and_total(spec.xp, spec.indices(), 0.01), spec.repeated(0.5)


def quadratic_diagonal_perturbed(spec: Spec) -> tuple[Function, Array]:
    return _diagonal_and_total(spec.xp, spec.indices() / 100, 1.0), spec.repeated(0.5)


def partial_perturbed_quadratic(spec: Spec) -> tuple[Function, Array]:
    xp, diagonal = spec.xp, add_at(spec.indices(), 0, 1.0)

    def function(x: Array) -> tuple[Array, Array]:
        partial = xp.cumulative_sum(x)
        later = xp.flip(xp.cumulative_sum(xp.flip(partial)))
        return xp.sum(diagonal * x * x + partial * partial / 100), 2 * diagonal * x + later / 50

    return function, spec.repeated(0.5)


def almost_perturbed_quadratic(spec: Spec) -> tuple[Function, Array]:
    spec.require(at_least=5)
    xp, i = spec.xp, spec.indices()

    def function(x: Array) -> tuple[Array, Array]:
        ends = x[0] + x[-1]
        g = add_at(add_at(2 * i * x, 0, ends / 50), -1, ends / 50)
        return xp.sum(g * x) / 2, g

    return function, spec.repeated(0.5)


def tridiagonal_perturbed_quadratic(spec: Spec) -> tuple[Function, Array]:
    spec.require(at_least=5)
    xp, diagonal = spec.xp, add_at(spec.indices(), -1, -float(spec.n))

    def function(x: Array) -> tuple[Array, Array]:
        triple, half = x[:-2] + x[1:-1] + x[2:], diagonal * x
        f = xp.sum(half * x) + xp.sum(triple * triple)
        for k in range(3):
            half = add_at(half, slice(k, spec.n - 2 + k), triple)
        return f, 2 * half

    return function, spec.repeated(0.5)


def generalized_tridiagonal2(spec: Spec) -> tuple[Function, Array]:
    spec.require(at_least=5)
    xp = spec.xp

    def function(x: Array) -> tuple[Array, Array]:
        r = (5 - 3 * x - x * x) * x + 1
        r = subtract_at(subtract_at(r, TAIL, x[:-1]), HEAD, 3 * x[1:])
        half = r * (5 - 6 * x - 3 * x * x)
        return xp.sum(r * r), 2 * subtract_at(subtract_at(half, HEAD, r[1:]), TAIL, 3 * r[:-1])

    return function, spec.repeated(-1)


def broyden_tridiagonal(spec: Spec) -> tuple[Function, Array]:
    spec.require(at_least=5)
    xp = spec.xp

    def function(x: Array) -> tuple[Array, Array]:
        r = add_at((3 - 2 * x) * x, TAIL, 1 - x[:-1])
        r = subtract_at(r, slice(1, -1), 2 * x[2:])
        half = subtract_at(r * (3 - 4 * x), HEAD, r[1:])
        return xp.sum(r * r), 2 * subtract_at(half, slice(2, None), 2 * r[1:-1])

    return function, spec.repeated(-1)
