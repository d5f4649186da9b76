"""What an expert would build on PyAMG. Their seconds include building the hierarchy."""

from collections import deque
from itertools import permutations
from typing import Any

import numpy as np

from gpu_bench.measuring.meter import Meter
from gpu_bench.peers.solvers import Solver, Tick
from gpu_bench.workloads.field import Workload
from scalcg_xp import problems

LAPLACIAN_LBFGS = "L-BFGS + PyAMG"


def _solve(meter: Meter, x0: Any, gtol: float, tick: Tick) -> Any:
    """Conjugate gradients on torsion's matrix, which no other solver sees.

    Each product with it counts as an evaluation.
    """
    import pyamg
    from scipy import sparse

    ny, nx = problems.get("torsion", x0.size).shape
    across, down = (sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (m, m)) for m in (nx, ny))
    ratio = (nx + 1) / (ny + 1)
    matrix = sparse.kronsum(ratio * across, down / ratio, format="csr")
    load = matrix @ x0 - meter(x0)[1]
    hierarchy = pyamg.ruge_stuben_solver(matrix)
    return hierarchy.solve(load, x0, tol=1e-14, accel="cg", callback=meter)


AMG_CG = Solver("PyAMG + CG", _solve, "pyamg", "numpy")


def laplacian_lbfgs(workload: Workload) -> Solver:
    """L-BFGS with 10 pairs, from PyAMG's cycle for the plain Laplacian. It takes no bounds.

    It is told which rows are frozen, by a gradient at a random point that does not count.
    """
    cells, shape, start = workload.graph, workload.shape or (), workload.start(0)
    wobble = np.random.default_rng(0).normal(0, 1e-6 * abs(start).max() or 1e-6, start.size)
    is_free = workload.objective(start + wobble)[1].reshape(shape[0], -1).any(axis=1)

    def solve(meter: Meter, x0: Any, gtol: float, tick: Tick) -> Any:
        import pyamg
        from scipy import sparse

        corners = cells if len(cells) < len(cells.T) else cells.T
        i, j = (
            np.concatenate(a).astype(np.int32) for a in zip(*permutations(corners, 2), strict=True)
        )
        joined = (sparse.csr_array((i != j, (i, j)), (shape[0],) * 2) > 0).astype(float)
        matrix = sparse.diags_array(joined.sum(axis=1) + 1 / shape[0]) - joined
        cycle = pyamg.smoothed_aggregation_solver(matrix[is_free][:, is_free]).aspreconditioner()

        def precond(v: Any) -> Any:
            out = np.zeros((shape[0], v.size // shape[0]))
            out[is_free] = np.transpose([cycle @ a for a in v.reshape(out.shape)[is_free].T.copy()])
            return out.ravel()

        return _lbfgs(meter, x0, precond)

    return Solver(LAPLACIAN_LBFGS, solve, "pyamg", "numpy")


def _lbfgs(objective: Any, x: Any, precond: Any) -> Any:
    """No library's takes a preconditioner. It needs one cycle a step, and SciPy's line search."""
    from scipy.optimize import line_search

    seen: dict[bytes, Any] = {}

    def at(point: Any) -> Any:
        key = point[:: 1 + point.size // 999].tobytes() + point.sum().tobytes()
        return seen[key] if key in seen else seen.setdefault(key, objective(point))

    (f, g), pairs = at(x), deque[Any](maxlen=10)
    mg = precond(g)
    theta = (abs(x).max() or 1.0) * 1e-3 / abs(mg).max()
    while True:
        q, d, weights = -g, -mg, []
        for s, y, my in reversed(pairs):
            weights.append(s @ q / (s @ y))
            q, d = q - weights[-1] * y, d - weights[-1] * my
        d = theta * d
        for s, y, _ in pairs:
            d += (weights.pop() - y @ d / (s @ y)) * s
        seen.clear()
        step = line_search(lambda p: at(p)[0], lambda p: at(p)[1], x, d, g, f, maxiter=30)[0]
        if step is None:
            return x
        x, earlier = x + step * d, (g, mg)
        f, g = at(x)
        mg = precond(g)
        pairs.append((s := step * d, y := g - earlier[0], my := mg - earlier[1]))
        theta = s @ y / (y @ my)
