"""Conjugate gradients with PyAMG's preconditioner, which an expert would pick for torsion.

It is given the matrix, which no other solver sees. Its seconds include building the hierarchy, and
each iteration's product with the matrix counts as an evaluation.
"""

from typing import Any

from gpu_bench.measuring.meter import Meter
from gpu_bench.peers.solvers import Solver, Tick
from scalcg_xp import problems


def _solve(meter: Meter, x0: Any, gtol: float, tick: Tick) -> Any:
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
