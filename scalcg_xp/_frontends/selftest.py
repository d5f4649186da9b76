"""Checking the kernels on the caller's own device against the portable ones on NumPy."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from scalcg_xp import problems
from scalcg_xp._basics.arrays import (
    Array,
    Namespace,
    device_scope,
    has_float64,
    library_name,
    moved,
    on_host,
    to_host,
)
from scalcg_xp._basics.backend import get_backend
from scalcg_xp._kernels import choose_kernels, fused_obstacle
from scalcg_xp._metrics import METRICS, Axis, DiagonalMetric, filtered
from scalcg_xp._minimize import minimize
from scalcg_xp._vectors import (
    Box,
    LocalLayer,
    MetricOptions,
    NewPair,
    Request,
    StepUpdate,
    Workspace,
    pair_precision,
)

SIZES = (1, 257, 300_007)  # the last spans many CUDA blocks, and several CPU threads
_TOLERANCE = {"float64": 1e-10, "float32": 1e-3}
_HOST_GRID, _DEVICE_GRID = 331 * 307, 263 * 67  # enough for Numba, and for several CUDA tiles
_TORSION_MINIMUM = -0.436086128993  # at n = 400, by a sine transform
_PAIRS = 6  # more than one CUDA tile
_MOST_CALLS = {"grid": 60, "kronecker": 120}


class Check(NamedTuple):
    name: str
    error: float
    tolerance: float

    @property
    def passed(self) -> bool:
        return self.error <= self.tolerance


def kernels_to_check(xp: Namespace, device: Any) -> tuple[str, str]:
    """The kind that a large solve would get and, if it is not the fused one, why."""
    obstacle = fused_obstacle(xp, moved(np.zeros(1), xp, device, xp.float32))
    return ("portable", obstacle) if obstacle else ("fused", "")


def run_checks(xp: Namespace, device: Any = None, sizes: Sequence[int] = SIZES) -> Iterator[Check]:
    wanted, host = kernels_to_check(xp, device)[0], get_backend("numpy")
    if wanted == "portable":  # no size is special to them, and JAX compiles for each
        sizes = sizes[-1:] if xp is not host else ()
    for precision in ("float64", "float32")[not has_float64(xp, device) :]:
        for n in sizes:
            with device_scope(xp, device):
                found = list(_exercise(xp, device, wanted, n, precision))
            error = _error(found, _exercise(host, None, "portable", n, precision))
            tolerance = _TOLERANCE[pair_precision(precision, n)]
            yield Check(f"{precision} kernels, n = {n}", error, tolerance)
        yield _grid_problems(xp, device, precision)
        if wanted == "fused" and not on_host(moved(np.zeros(1), xp, device, xp.float32)):
            yield _filters(xp, device, precision)
        problem = problems.get("torsion", 400, xp=xp, dtype=precision, device=device)
        result = minimize(problem, problem.x0, jac=True, kernels=wanted)
        error = abs(result.fun / _TORSION_MINIMUM - 1) if result.success else np.inf
        yield Check(f"{precision} solve of torsion", error, max(_TOLERANCE[precision], 1e-8))
        yield from (_learned(xp, device, wanted, precision, name) for name in ("grid", "kronecker"))
        yield _graph(xp, device, wanted, precision)


def _learned(xp: Namespace, device: Any, wanted: str, precision: str, name: str) -> Check:
    """The metric must solve a quadratic with far fewer evaluations than the diagonal could."""
    random, side = np.random.default_rng(0), 24
    # Its Hessian is a product of second differences. Only the Kronecker metric can undo a rotation.
    root = np.eye(side + 1, side) - np.eye(side + 1, side, -1)
    if name == "kronecker":
        root = root @ np.linalg.qr(random.normal(size=(side, side)))[0]
    matrix, target = root.T @ root + 0.05 * np.eye(side), random.normal(size=(side, side))

    def objective(x: Array) -> tuple[float, Array]:
        u = to_host(x) - target
        g = matrix @ u @ matrix
        return float(np.vdot(u, g) / 2), moved(g, xp, device, x.dtype)

    x0, calls = moved(0 * target, xp, device, getattr(xp, precision)), _MOST_CALLS[name]
    options: dict[str, Any] = {
        "kernels": wanted,
        "precond": name,
        "memory": 5,
        "line_search": "wolfe",
    }
    result = minimize(objective, x0, jac=True, grtol=1e-5, maxfev=calls, **options)
    error = np.abs(to_host(result.x) - target).max() if result.precond == name else np.inf
    return Check(f"{precision} {name} metric", float(error), 0.01)


def _graph(xp: Namespace, device: Any, wanted: str, precision: str) -> Check:
    """A chain with a hub, of one to three coordinates. A diagonal leaves an error above 1."""
    rows, errors = np.arange(2400), []
    edges = np.stack([rows[1:], np.where(rows < 1200, rows, 0)[:-1]])
    for width in (1, 2, 3) if wanted == "fused" else (1,):
        target = 1 + np.sin(np.outer(rows, np.arange(1, width + 1)) / 300)

        def objective(x: Array, target: Array = target) -> tuple[float, Array]:
            u = to_host(x) - target
            g = 3e-4 * u
            g[0] += 30 * u[0]  # or float32 would take the small sum of g for a constraint
            for sign, ends in zip((1, -1), edges, strict=True):
                np.add.at(g, ends, sign * (u[edges[0]] - u[edges[1]]))
            return float(np.vdot(u, g) / 2), moved(g, xp, device, x.dtype)

        x0 = moved(0 * target, xp, device, getattr(xp, precision))
        found = minimize(objective, x0, jac=True, graph=edges, kernels=wanted, gtol=0, maxfev=60)
        errors.append(np.abs(to_host(found.x) - target).max())
    return Check(f"{precision} graph metric", float(np.max(errors)), 0.02)


def _filters(xp: Namespace, device: Any, precision: str) -> Check:
    """The kernels around cuFFT, with one to three axes and every kind of edge."""
    random = np.random.default_rng(0)
    a, d = random.uniform(1, 2, (2, 9, 12, 17)).astype(precision)
    found, expected = [], []
    for count in (1, 2, 3):
        axes = tuple(Axis(k, k % 3) for k in range(-count, 0))
        operands = a, random.uniform(1, 9, a.shape[-count:]).astype(precision), d
        there = [moved(each, xp, device, getattr(xp, precision)) for each in operands]
        with device_scope(xp, device):
            kernels, adapter, *_ = choose_kernels("fused", xp, there[0][0, 0, :], precision)
            with adapter.scope():
                own, p, scales = map(adapter.to_kernels, there)
                found.append(to_host(filtered(kernels.xp, own, axes, p, (scales, scales))))
        expected.append(filtered(np, a, axes, operands[1], (d, d)))
    return Check(f"{precision} filters", _error(found, expected), _TOLERANCE[precision])


def _error(found: Iterable[Array], expected: Iterable[Array]) -> float:
    pairs = zip(found, expected, strict=True)
    return float(np.max([np.abs(a - b).max() / (np.abs(b).max() or 1) for a, b in pairs]))


def _grid_problems(xp: Namespace, device: Any, precision: str) -> Check:
    n = _HOST_GRID if library_name(xp) == "numpy" else _DEVICE_GRID
    x = (np.random.default_rng(n).normal(size=n) / (10 * n**0.5)).astype(precision)
    found: list[Array] = []
    expected: list[Array] = []
    for name in ("torsion", "bearing", "design", "combustion"):
        problem = problems.get(name, n, xp=xp, dtype=precision, device=device)
        found += map(to_host, problem(moved(x, xp, device, problem.x0.dtype)))
        # A point of another dtype than the problem's always goes to the Array API definition.
        expected += problems.get(name, n)(x.astype(complex))
    return Check(f"{precision} grid problems", _error(found, expected), _TOLERANCE[precision])


def _exercise(xp: Namespace, device: Any, wanted: str, n: int, precision: str) -> Iterator[Array]:
    """The inner products and vectors that a fixed sequence of operations leaves."""
    random, narrow = np.random.default_rng(n), pair_precision(precision, n)

    def vector() -> Array:
        return moved(random.uniform(0.5, 1.5, n), xp, device, getattr(xp, precision))

    start, weights = {name: vector() for name in "xgd"}, vector()
    kernels, adapter, *_ = choose_kernels(wanted, xp, start["x"], narrow)
    box = Box(0.25, start["x"] + weights)
    options = MetricOptions(lambda v: weights * v)
    keep = NewPair(0.1 / n**0.5, 0.2 / n**0.5, 0)
    cases: list[Any] = [
        (DiagonalMetric, weights, None),
        (METRICS["caller"],),
        (DiagonalMetric, None, box),
    ]
    for kind, *geometry in cases:
        with adapter.scope():
            space = Workspace(kernels, adapter, start, (narrow, _PAIRS), *geometry)
            layer = LocalLayer(lambda x: (x[0], x * vector()), kind(space, options))
            for pairs in range(_PAIRS + 1):
                if pairs == _PAIRS and geometry:
                    yield layer.refit(pairs)
                p = layer.evaluate(Request(0.3, pairs, with_x=True))
                yield p._replace(bound_ratio=min(p.bound_ratio, 1)).numbers()
                of_pairs = random.uniform(-0.1, 0.1, (2, pairs))
                layer.advance(StepUpdate(0.6, 0.5, (-0.7, 0.2, 0.4), of_pairs, 0.8, keep, 0.3))
            for own in ("x", "g", "d", "s0", "y0", "anchor", "diagonal" if geometry else "mg"):
                yield to_host(space.borrow(own))
            kernels.release()
