"""Time per plain iteration on 1 and 2 MPI ranks, at one thread each.

The objective is a diagonal quadratic, so all communication is the solver's. A plain vector
copy on the same ranks shows how much more memory bandwidth they have.
"""

import argparse
import json
import os
import shutil
import statistics
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

from gpu_bench.measuring.meter import Meter
from gpu_bench.output.tables import print_machine, print_table, size
from scalcg_xp import minimize

_WARM_UP = 10
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--n", type=size, default=10**7)
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--iterations", type=int, default=30)
    parser.add_argument("--repeats", type=int, default=3, help="the median is shown")


def mpiexec() -> str:
    beside_python = f"{Path(sys.executable).parent}{os.pathsep}{os.environ.get('PATH', '')}"
    if found := shutil.which("mpiexec", path=beside_python):
        return found
    raise RuntimeError("mpiexec is not on the PATH: install an MPI, such as pip install mpich.")


def run(arguments: argparse.Namespace) -> None:
    print_machine()
    rounds = [
        [_launch(ranks, arguments) for ranks in arguments.ranks] for _ in range(arguments.repeats)
    ]
    seconds = np.median(rounds, axis=0)
    print_table(
        f"n = {arguments.n:.0e}, float64: ms per iteration (and speed-up)",
        ["ranks", "whole iteration", "solver's own", "vector copy"],
        (
            [
                ranks,
                *(
                    f"{1e3 * s:.3g} ({first / s:.2f})"
                    for s, first in zip(row, seconds[0], strict=True)
                ),
            ]
            for ranks, row in zip(arguments.ranks, seconds, strict=True)
        ),
    )


def _launch(ranks: int, arguments: argparse.Namespace) -> Any:
    worker = [sys.executable, "-m", __name__, str(arguments.n), str(arguments.iterations)]
    job = subprocess.run(
        [mpiexec(), "-n", str(ranks), *worker],
        env=os.environ | _ONE_THREAD,
        capture_output=True,
        text=True,
    )
    if job.returncode:
        raise RuntimeError(f"The ranks failed:\n{job.stderr}")
    return json.loads(job.stdout.splitlines()[-1])


def _work(n: int, iterations: int) -> None:
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    curvature = np.arange(n * comm.rank // comm.size, n * (comm.rank + 1) // comm.size) / n + 1e-4

    def objective(x: Any) -> tuple[Any, Any]:
        g = curvature * x
        return g @ x / 2, g

    meter, marks = Meter(objective), []

    def timed(x: Any) -> tuple[Any, Any]:
        marks.append((time.perf_counter(), meter.seconds))
        return meter(x)

    x0 = np.ones_like(curvature)
    minimize(
        timed, x0, jac=True, comm=comm, gtol=0, maxiter=_WARM_UP + iterations, precond="identity"
    )
    # On a quadratic, each iteration is one evaluation.
    whole, inside = np.subtract(marks[_WARM_UP + iterations], marks[_WARM_UP]) / iterations
    copies = []
    for _ in range(9):
        comm.Barrier()
        started = time.perf_counter()
        x0[:] = curvature
        comm.Barrier()
        copies.append(time.perf_counter() - started)
    if comm.rank == 0:
        print(json.dumps([whole, whole - inside, statistics.median(copies)]))


if __name__ == "__main__":
    _work(*map(int, sys.argv[1:]))
