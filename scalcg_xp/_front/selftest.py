"""Checking the fused kernels against the portable ones, on the caller's own device."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from scalcg_xp import problems
from scalcg_xp._arrays import Array, Namespace, has_float64, moved, to_host
from scalcg_xp._minimize import minimize
from scalcg_xp._vectors import LocalLayer, Move, choose_kernels

SIZES = (1, 257, 300_007)  # the last makes every CUDA thread take a second element
_TOLERANCE = {"float64": 1e-10, "float32": 1e-3}
_MOVES = (
    Move(0.5, 0.0, (-0.7, 0.2, 0.4, 0.0, 0.0), 0.3, keep_pair=True),
    Move(0.6, 1.0, (-0.7, 0.2, 0.4, 0.3, -0.5), 0.8, anchor_step=0.3),
)


class Check(NamedTuple):
    name: str
    error: float
    tolerance: float

    @property
    def passed(self) -> bool:
        return self.error <= self.tolerance


def run_checks(xp: Namespace, sizes: tuple[int, ...] = SIZES) -> Iterator[Check]:
    for precision in ("float64", "float32")[not has_float64(xp, None) :]:
        tolerance = _TOLERANCE[precision]
        for n in sizes:
            pairs = zip(
                *(_exercise(xp, k, n, precision) for k in ("fused", "portable")), strict=True
            )
            error = np.max([np.abs(a - b).max() / np.abs(b).max() for a, b in pairs])
            yield Check(f"{precision} kernels, n = {n}", float(error), tolerance)
        problem = problems.get("torsion", 400, xp=xp, dtype=precision)
        fused, portable = (
            minimize(problem, problem.x0, jac=True, kernels=k) for k in ("fused", "portable")
        )
        error = abs(fused.fun / portable.fun - 1) if fused.success else np.inf
        yield Check(f"{precision} solve of torsion", error, max(tolerance, 1e-8))


def _exercise(xp: Namespace, wanted: str, n: int, precision: str) -> Iterator[Array]:
    """The readings and vectors that a fixed sequence of operations leaves."""
    random = np.random.default_rng(n)

    def vector() -> Array:
        return moved(random.uniform(0.5, 1.5, n), xp, None, getattr(xp, precision))

    start = {name: vector() for name in ("x", "g", "d", "scale")}
    kernels, bridge, *_ = choose_kernels(wanted, xp, start["x"])
    with bridge.scope():
        layer = LocalLayer(lambda x: (x[0], x * vector()), kernels, bridge, start)
        for paired, move in enumerate(_MOVES):
            yield np.array(layer.evaluate(0.3, bool(paired)))
            layer.advance(move)
        for name in ("x", "g", "d", "p", "q", "anchor"):
            yield to_host(layer.borrow(name))
        kernels.release()
