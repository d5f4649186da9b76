"""The optimal design problem, with a fast Poisson solver beside the learned preconditioner."""

from typing import Any

import numpy as np
from scipy.fft import dstn

from scalcg_xp import minimize, problems

SIDE = 240
design = problems.get("design", n=SIDE**2)

# A sine transform diagonalises the five-point Laplacian, which is near the Hessian.
along_one_axis = 4 * np.sin(np.pi / 2 * np.arange(1, SIDE + 1) / (SIDE + 1)) ** 2
eigenvalues = np.add.outer(along_one_axis, along_one_axis)


def solve_poisson(v: Any) -> Any:
    modes = dstn(v.reshape(SIDE, SIDE), type=1, norm="ortho")
    return dstn(modes / eigenvalues, type=1, norm="ortho").ravel()


for name, precond in (("diagonal", "diagonal"), ("learned", None), ("by hand", solve_poisson)):
    res = minimize(design, design.x0, jac=True, gtol=1e-6, precond=precond)
    print(f"{name:15}{res.nfev:5} evaluations, f = {res.fun:.8f}. {res.message}")
