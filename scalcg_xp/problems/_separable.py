"""Functions that add up one small term over single variables, groups or neighbours.

A term returns its value and then its derivative by each argument. Powers above two are
written as products, which array libraries compute many times faster.
"""

from collections.abc import Callable
from typing import TypeAlias

from scalcg_xp._basics.arrays import Array, Namespace
from scalcg_xp.problems._problem import HEAD, TAIL, Definition, Function, Spec, add_at

_Parts: TypeAlias = tuple[Array, ...]
_Term: TypeAlias = Callable[..., _Parts]


def _groups(term: _Term, *start: float) -> Definition:
    """The term summed over disjoint groups, each of which starts at `start`."""
    width = len(start)

    def define(spec: Spec) -> tuple[Function, Array]:
        spec.require(at_least=width, multiple_of=width)
        xp = spec.xp

        def function(x: Array) -> tuple[Array, Array]:
            value, *derivatives = term(xp, *(x[k::width] for k in range(width)))
            return xp.sum(value), xp.reshape(xp.stack(derivatives, axis=1), (-1,))

        return function, spec.repeated(*start)

    return define


def _chain(term: _Term, *start: float) -> Definition:
    """The term summed over every two neighbours."""

    def define(spec: Spec) -> tuple[Function, Array]:
        spec.require(at_least=5)
        xp = spec.xp

        def function(x: Array) -> tuple[Array, Array]:
            value, by_a, by_b = term(xp, x[:-1], x[1:])
            return xp.sum(value), add_at(add_at(xp.zeros_like(x), HEAD, by_a), TAIL, by_b)

        return function, spec.repeated(*start)

    return define


def _freudenstein_roth(xp: Namespace, a: Array, b: Array) -> _Parts:
    u = a - 13 + ((5 - b) * b - 2) * b
    v = a - 29 + ((b + 1) * b - 14) * b
    by_b = u * ((10 - 3 * b) * b - 2) + v * ((3 * b + 2) * b - 14)
    return u * u + v * v, 2 * (u + v), 2 * by_b


def _rosenbrock(xp: Namespace, a: Array, b: Array) -> _Parts:
    u, v = b - a * a, 1 - a
    return 100 * u * u + v * v, -400 * a * u - 2 * v, 200 * u


def _white_holst(xp: Namespace, a: Array, b: Array) -> _Parts:
    u, v = b - a * a * a, 1 - a
    return 100 * u * u + v * v, -600 * a * a * u - 2 * v, 200 * u


def _beale(xp: Namespace, a: Array, b: Array) -> _Parts:
    p, q, r = 1 - b, 1 - b * b, 1 - b * b * b
    u, v, w = 1.5 - a * p, 2.25 - a * q, 2.625 - a * r
    return (
        u * u + v * v + w * w,
        -2 * (u * p + v * q + w * r),
        2 * a * (u + b * (2 * v + 3 * w * b)),
    )


def _tridiagonal1(xp: Namespace, a: Array, b: Array) -> _Parts:
    u, v = a + b - 3, a - b + 1
    cube = v * v * v
    return u * u + cube * v, 2 * u + 4 * cube, 2 * u - 4 * cube


def _tridiagonal2(xp: Namespace, a: Array, b: Array) -> _Parts:
    u = a * b - 1
    return u * u + 0.1 * (a + 1) * (b + 1), 2 * u * b + 0.1 * (b + 1), 2 * u * a + 0.1 * (a + 1)


def _three_exponentials(xp: Namespace, a: Array, b: Array) -> _Parts:
    u, v, w = xp.exp(a + 3 * b - 0.1), xp.exp(a - 3 * b - 0.1), xp.exp(-a - 0.1)
    return u + v + w, u + v - w, 3 * (u - v)


def _diagonal4(xp: Namespace, a: Array, b: Array) -> _Parts:
    return (a * a + 100 * b * b) / 2, a, 100 * b


def _diagonal5(xp: Namespace, a: Array) -> _Parts:
    return xp.logaddexp(a, -a), xp.tanh(a)


def _himmelblau(xp: Namespace, a: Array, b: Array) -> _Parts:
    u, v = a * a + b - 11, a + b * b - 7
    return u * u + v * v, 4 * a * u + 2 * v, 2 * u + 4 * b * v


def _psc1(xp: Namespace, a: Array, b: Array) -> _Parts:
    u = a * a + b * b + a * b
    value = u * u + xp.sin(a) ** 2 + xp.cos(b) ** 2
    return value, 2 * u * (2 * a + b) + xp.sin(2 * a), 2 * u * (2 * b + a) - xp.sin(2 * b)


def _powell(xp: Namespace, a: Array, b: Array, c: Array, d: Array) -> _Parts:
    p, q, r, s = a + 10 * b, c - d, b - 2 * c, a - d
    r3, s3 = r * r * r, s * s * s
    value = p * p + 5 * q * q + r3 * r + 10 * s3 * s
    return value, 2 * p + 40 * s3, 20 * p + 4 * r3, 10 * q - 8 * r3, -10 * q - 40 * s3


def _bd1(xp: Namespace, a: Array, b: Array) -> _Parts:
    growth = xp.exp(a - 1)
    u, v = a * a + b * b - 2, growth - b
    return u * u + v * v, 4 * a * u + 2 * v * growth, 4 * b * u - 2 * v


def _maratos(xp: Namespace, a: Array, b: Array) -> _Parts:
    u = a * a + b * b - 1
    return a + 100 * u * u, 1 + 400 * a * u, 400 * b * u


def _cliff(xp: Namespace, a: Array, b: Array) -> _Parts:
    u, wall = (a - 3) / 100, xp.exp(20 * (a - b))
    return u * u - (a - b) + wall, u / 50 - 1 + 20 * wall, 1 - 20 * wall


def _wood(xp: Namespace, a: Array, b: Array, c: Array, d: Array) -> _Parts:
    u, v, p, q = a * a - b, c * c - d, b - 1, d - 1
    valleys = 100 * u * u + (a - 1) ** 2 + 90 * v * v + (c - 1) ** 2
    return (
        valleys + 10.1 * (p * p + q * q) + 19.8 * p * q,
        400 * a * u + 2 * (a - 1),
        -200 * u + 20.2 * p + 19.8 * q,
        360 * c * v + 2 * (c - 1),
        -180 * v + 20.2 * q + 19.8 * p,
    )


def _hiebert(xp: Namespace, a: Array, b: Array) -> _Parts:
    u, v = a - 10, a * b - 50000
    return u * u + v * v, 2 * (u + v * b), 2 * v * a


def _ep1(xp: Namespace, a: Array, b: Array) -> _Parts:
    u = a - b
    growth, hump = xp.exp(u), u * (u - 11)
    by_u = 2 * (growth - 5) * growth + 2 * hump * (2 * u - 11)
    return (growth - 5) ** 2 + hump * hump, by_u, -by_u


freudenstein_roth = _groups(_freudenstein_roth, 0.5, -2)
rosenbrock = _groups(_rosenbrock, -1.2, 1)
white_holst = _groups(_white_holst, -1.2, 1)
beale = _groups(_beale, 1, 0.8)
tridiagonal1 = _groups(_tridiagonal1, 2, 2)
three_exponentials = _groups(_three_exponentials, 0.1, 0.1)
diagonal4 = _groups(_diagonal4, 1, 1)
diagonal5 = _groups(_diagonal5, 1.1)
himmelblau = _groups(_himmelblau, 1, 1)
psc1 = _groups(_psc1, 3, 0.1)
powell = _groups(_powell, 3, -1, 0, 1)
bd1 = _groups(_bd1, 0.1, 0.1)
maratos = _groups(_maratos, 1.1, 0.1)
cliff = _groups(_cliff, 0, -1)
wood = _groups(_wood, -3, -1, -3, -1)
hiebert = _groups(_hiebert, 0, 0)
ep1 = _groups(_ep1, 1.5, 1.5)
generalized_tridiagonal1 = _chain(_tridiagonal1, 2)
generalized_psc1 = _chain(_psc1, 3, 0.1)
tridiagonal2 = _chain(_tridiagonal2, 1)


def _exponentials(xp: Namespace, weight: Array, slope: Array) -> Function:
    """sum(weight exp(x) - slope x)."""

    def function(x: Array) -> tuple[Array, Array]:
        growth = weight * xp.exp(x)
        return xp.sum(growth - slope * x), growth - slope

    return function


def raydan1(spec: Spec) -> tuple[Function, Array]:
    weight = spec.indices() / 10
    return _exponentials(spec.xp, weight, weight), spec.repeated(1)


def raydan2(spec: Spec) -> tuple[Function, Array]:
    return _exponentials(spec.xp, 1.0, 1.0), spec.repeated(1)


def diagonal1(spec: Spec) -> tuple[Function, Array]:
    return _exponentials(spec.xp, 1.0, spec.indices()), spec.repeated(1 / spec.n)


def diagonal2(spec: Spec) -> tuple[Function, Array]:
    return _exponentials(spec.xp, 1.0, 1 / spec.indices()), 1 / spec.indices()


def hager(spec: Spec) -> tuple[Function, Array]:
    return _exponentials(spec.xp, 1.0, spec.xp.sqrt(spec.indices())), spec.repeated(1)


def diagonal3(spec: Spec) -> tuple[Function, Array]:
    xp, i = spec.xp, spec.indices()

    def function(x: Array) -> tuple[Array, Array]:
        growth = xp.exp(x)
        return xp.sum(growth - i * xp.sin(x)), growth - i * xp.cos(x)

    return function, spec.repeated(1)


def qf1(spec: Spec) -> tuple[Function, Array]:
    xp, i = spec.xp, spec.indices()

    def function(x: Array) -> tuple[Array, Array]:
        g = i * x
        return xp.sum(g * x) / 2 - x[-1], add_at(g, -1, -1.0)

    return function, spec.repeated(1)


def qf2(spec: Spec) -> tuple[Function, Array]:
    xp, i = spec.xp, spec.indices()

    def function(x: Array) -> tuple[Array, Array]:
        u = x * x - 1
        return xp.sum(i * u * u) / 2 - x[-1], add_at(2 * i * u * x, -1, -1.0)

    return function, spec.repeated(0.5)
