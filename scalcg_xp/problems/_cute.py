"""The functions that Andrei's collection takes from CUTE."""

import numpy as np

from scalcg_xp._basics.arrays import Array
from scalcg_xp.problems._problem import (
    HEAD,
    TAIL,
    Definition,
    Function,
    Spec,
    add_at,
    subtract_at,
)


def bdqrtic(spec: Spec) -> tuple[Function, Array]:
    spec.require(at_least=5)
    xp, terms = spec.xp, spec.n - 4

    def function(x: Array) -> tuple[Array, Array]:
        squares = x * x
        band = squares[:terms] + 5 * squares[-1]
        for k in range(1, 4):
            band += (k + 1) * squares[k : terms + k]
        del squares
        g = add_at(xp.zeros_like(x), -1, 20 * xp.sum(band))
        for k in range(4):
            g = add_at(g, slice(k, terms + k), 4 * (k + 1) * band)
        g *= x
        linear = 3 - 4 * x[:terms]
        band *= band
        band += linear * linear
        return xp.sum(band), subtract_at(g, slice(terms), 8 * linear)

    return function, spec.repeated(1)


def tridia(spec: Spec) -> tuple[Function, Array]:
    spec.require(at_least=5)
    xp, i = spec.xp, spec.indices()[1:]

    def function(x: Array) -> tuple[Array, Array]:
        r = 2 * x[1:] - x[:-1]
        pull = 2 * i * r
        g = add_at(xp.zeros_like(x), 0, 2 * (x[0] - 1))
        g = subtract_at(add_at(g, TAIL, 2 * pull), HEAD, pull)
        return (x[0] - 1) ** 2 + xp.sum(pull * r) / 2, g

    return function, spec.repeated(1)


def arwhead(spec: Spec) -> tuple[Function, Array]:
    spec.require(at_least=5)
    xp = spec.xp

    def function(x: Array) -> tuple[Array, Array]:
        head, last = x[:-1], x[-1:]
        u = head * head + last * last
        g = xp.concat([4 * (u * head - 1), 4 * xp.sum(u) * last])
        return xp.sum(3 - 4 * head + u * u), g

    return function, spec.repeated(1)


def nondia(spec: Spec) -> tuple[Function, Array]:
    spec.require(at_least=5)
    xp = spec.xp

    def function(x: Array) -> tuple[Array, Array]:
        r = x[0] - x[:-1] ** 2
        g = add_at(xp.zeros_like(x), HEAD, -400 * r * x[:-1])
        return (x[0] - 1) ** 2 + 100 * xp.sum(r * r), add_at(g, 0, 2 * (x[0] - 1) + 200 * xp.sum(r))

    return function, spec.repeated(-1)


def nondquar(spec: Spec) -> tuple[Function, Array]:
    spec.require(at_least=5)
    xp = spec.xp

    def function(x: Array) -> tuple[Array, Array]:
        r, first, last = x[:-2] + x[1:-1] + x[-1], x[0] - x[1], x[-2] + x[-1]
        pull = 4 * r * r * r
        g = add_at(add_at(xp.zeros_like(x), slice(-2), pull), slice(1, -1), pull)
        g = subtract_at(add_at(g, 0, 2 * first), 1, 2 * first)
        g = add_at(add_at(g, slice(-2, None), 2 * last), -1, xp.sum(pull))
        return first * first + last * last + xp.sum(pull * r) / 4, g

    return function, spec.repeated(1, -1)


def dqdrtic(spec: Spec) -> tuple[Function, Array]:
    spec.require(at_least=5)
    xp, diagonal = spec.xp, spec.constant(np.convolve(np.ones(spec.n - 2), [2, 200, 200]))

    def function(x: Array) -> tuple[Array, Array]:
        g = diagonal * x
        return xp.sum(g * x) / 2, g

    return function, spec.repeated(3)


def eg2(spec: Spec) -> tuple[Function, Array]:
    spec.require(at_least=5)
    xp = spec.xp

    def function(x: Array) -> tuple[Array, Array]:
        head, last = x[:-1], x[-1:]
        angle = head * head + (x[0] - 1)
        f = xp.sum(xp.sin(angle)) + xp.sin(x[-1] ** 2) / 2
        cosine = xp.cos(angle)
        del angle
        g = xp.concat([2 * head * cosine, last * xp.cos(last * last)])
        return f, add_at(g, 0, xp.sum(cosine))

    return function, spec.repeated(1)


def dixmaan(beta: float, gamma: float, delta: float, power: int) -> Definition:
    def define(spec: Spec) -> tuple[Function, Array]:
        spec.require(at_least=5)
        xp, m = spec.xp, spec.n // 3
        weight = (spec.indices() / spec.n) ** power
        cross = delta * weight[:m]

        def function(x: Array) -> tuple[Array, Array]:
            g = 2 * weight * x
            f = 1 + xp.sum(g * x) / 2
            if beta:
                a, b = x[:-1], x[1:]
                u = b + b * b
                f = f + beta * xp.sum((a * u) ** 2)
                g = add_at(g, HEAD, 2 * beta * a * u * u)
                g = add_at(g, TAIL, 2 * beta * a * a * u * (1 + 2 * b))
            a, b = x[: 2 * m], x[m : 3 * m]
            u = a * b * b
            g = add_at(g, slice(2 * m), 2 * gamma * u * b * b)
            g = add_at(g, slice(m, 3 * m), 4 * gamma * u * a * b)
            a, b = x[:m], x[2 * m : 3 * m]
            g = add_at(add_at(g, slice(m), cross * b), slice(2 * m, 3 * m), cross * a)
            return f + gamma * xp.sum(u * u) + xp.sum(cross * a * b), g

        return function, spec.repeated(2)

    return define
