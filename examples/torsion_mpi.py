"""Torsion on a square grid, split into strips of rows.

Run it as: mpiexec -n 2 python examples/torsion_mpi.py [points per side]
"""

import sys
from typing import Any

import numpy as np
from mpi4py import MPI

from scalcg_xp import minimize

comm = MPI.COMM_WORLD
side = int(sys.argv[1]) if len(sys.argv) > 1 else 300
if side < comm.size:
    sys.exit("Each rank needs at least one row: use a larger grid or fewer ranks.")
rows = np.array_split(np.arange(side), comm.size)[comm.rank]
above = comm.rank - 1 if comm.rank > 0 else MPI.PROC_NULL
below = comm.rank + 1 if comm.rank < comm.size - 1 else MPI.PROC_NULL
h = 1 / (side + 1)
load = 5 * h * h


def share(v: Any) -> tuple[Any, Any]:
    """This strip's share of f, and its rows of the gradient."""
    padded = np.pad(v, 1)  # zero on the border; the neighbours' rows fill in the halo
    comm.Sendrecv(padded[1], above, recvbuf=padded[-1], source=below)
    comm.Sendrecv(padded[-2], below, recvbuf=padded[0], source=above)
    neighbours = padded[:-2, 1:-1] + padded[2:, 1:-1] + padded[1:-1, :-2] + padded[1:-1, 2:]
    gradient = 4 * v - neighbours - load
    return np.sum(v * (gradient - load)) / 2, gradient


to_border = h * np.minimum(np.arange(1, side + 1), np.arange(side, 0, -1))
res = minimize(share, np.minimum.outer(to_border[rows], to_border), jac=True, comm=comm)
if comm.rank == 0:
    print(res.message)
    print(f"f = {res.fun:.8f} after {res.nit} iterations on {comm.size} ranks")
