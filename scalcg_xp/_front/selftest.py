"""Checking the fused kernels against the portable ones, on the caller's own device."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from scalcg_xp import problems
from scalcg_xp._arrays import Array, Namespace, has_float64, moved, to_host
from scalcg_xp._minimize import minimize
from scalcg_xp._vectors import (
    Allowance,
    Box,
    Keep,
    LocalLayer,
    Move,
    Probe,
    choose_kernels,
    pair_precision,
)

SIZES = (1, 257, 300_007)  # the last makes every CUDA thread take a second element
_TOLERANCE = {"float64": 1e-10, "float32": 1e-3}
_PAIRS = 6  # more than one CUDA tile


class Check(NamedTuple):
    name: str
    error: float
    tolerance: float

    @property
    def passed(self) -> bool:
        return self.error <= self.tolerance


def run_checks(xp: Namespace, sizes: tuple[int, ...] = SIZES) -> Iterator[Check]:
    for precision in ("float64", "float32")[not has_float64(xp, None) :]:
        for n in sizes:
            pairs = zip(
                *(_exercise(xp, k, n, precision) for k in ("fused", "portable")), strict=True
            )
            error = np.max([np.abs(a - b).max() / (np.abs(b).max() or 1) for a, b in pairs])
            tolerance = _TOLERANCE[pair_precision(precision, n)]
            yield Check(f"{precision} kernels, n = {n}", float(error), tolerance)
        problem = problems.get("torsion", 400, xp=xp, dtype=precision)
        fused, portable = (
            minimize(problem, problem.x0, jac=True, kernels=k) for k in ("fused", "portable")
        )
        error = abs(fused.fun / portable.fun - 1) if fused.success else np.inf
        yield Check(f"{precision} solve of torsion", error, max(_TOLERANCE[precision], 1e-8))


def _exercise(xp: Namespace, wanted: str, n: int, precision: str) -> Iterator[Array]:
    """The readings and vectors that a fixed sequence of operations leaves."""
    random, narrow = np.random.default_rng(n), pair_precision(precision, n)

    def vector() -> Array:
        return moved(random.uniform(0.5, 1.5, n), xp, None, getattr(xp, precision))

    start, weights = {name: vector() for name in "xgd"}, vector()
    kernels, bridge, *_ = choose_kernels(wanted, xp, start["x"], narrow)
    box = Box(0.25, start["x"] + weights)
    for geometry in ((weights, None, None), (None, lambda v: weights * v, None), (None, None, box)):
        precond = geometry[1]
        keep = Keep(0.1 / n**0.5, 0.2 / n**0.5, 0, updates_shadow=not precond)
        with bridge.scope():
            allowance = Allowance(_PAIRS, narrow)
            layer = LocalLayer(
                lambda x: (x[0], x * vector()), kernels, bridge, start, allowance, *geometry
            )
            for pairs in range(_PAIRS + 1):
                if pairs == _PAIRS and not precond:
                    yield layer.renew_diagonal(pairs)
                yield layer.evaluate(Probe(0.3, pairs, with_x=True)).numbers()
                of_pairs = random.uniform(-0.1, 0.1, (2, pairs))
                layer.advance(Move(0.6, 0.5, (-0.7, 0.2, 0.4), of_pairs, 0.8, keep, 0.3))
            for name in ("x", "g", "d", "s0", "y0", "anchor", "mg" if precond else "diagonal"):
                yield to_host(layer.borrow(name))
            kernels.release()
