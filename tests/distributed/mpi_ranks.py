"""The scenarios of test_mpi.py, run under mpiexec. Rank 0 prints every rank's outcomes."""

import contextlib
import io
import itertools
import json
import shutil
import sys
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
from mpi4py import MPI

from scalcg_xp import Bounds, minimize, problems
from scalcg_xp._distributed import mpi
from scalcg_xp._metrics.kinds.grid import fitting
from scalcg_xp._metrics.learning.search import Search
from scalcg_xp._vectors.pairs import Pairs
from tests.metrics.meshes import Truss

COMM = MPI.COMM_WORLD
IS_LAST = COMM.rank == COMM.size - 1
N = 40
EDGES = {1: [0, N], 2: [0, 7, N], 3: [0, 29, 29, N]}[COMM.size]
MINE = slice(*EDGES[COMM.rank : COMM.rank + 2])
WEIGHTS, X0 = np.linspace(1, 9, N), np.cos(np.arange(N))
UPPER = np.where(np.arange(N) < 35, np.inf, 0.5)


def objective(x, part=MINE):
    return WEIGHTS[part] @ np.cosh(x - 1), WEIGHTS[part] * np.sinh(x - 1)


def solve(fun=objective, x0=X0[MINE], comm=COMM, **keywords):
    result = minimize(fun, x0, comm=comm, **{"jac": True} | keywords)
    x = np.concatenate(COMM.allgather(np.asarray(result.x))).tolist()
    return {"x": x, "status": result.status.name} | {
        k: result[k] for k in ("fun", "nit", "nfev", "message")
    }


def alone(**keywords):
    result = minimize(objective, X0, (slice(None),), jac=True, **keywords)
    return {"x": result.x.tolist(), "fun": result.fun, "nit": result.nit}


def on_last_rank(call, action, otherwise=objective):
    """`otherwise`, except that the last rank does `action` at this call."""
    calls = itertools.count(1)
    return lambda x: (action if next(calls) == call and IS_LAST else otherwise)(x)


def raising(error):
    def action(x):
        raise error

    return action


def nan(x):
    return np.nan, x


def nothing(x):
    return None


@mock.patch.object(Search, "observe", mock.Mock())  # a review makes a few more
def collectives(repeat):
    log = []

    class Counting:
        Get_rank, Get_size = COMM.Get_rank, COMM.Get_size

        def Iallgather(self, send, receive):
            log.append(send.nbytes)
            return COMM.Iallgather(send, receive)

        def allgather(self, value):
            log.append("set-up")
            return COMM.allgather(value)

    def tiled(x):
        f, g = zip(*map(objective, x), strict=True)
        return sum(f), np.array(g)

    result = minimize(
        tiled,
        np.tile(3 * X0[MINE], (repeat, 1)),
        jac=True,
        comm=Counting(),
        maxiter=3 * repeat,
        memory=4,
        precond="diagonal",
    )
    sizes = [entry for entry in log if entry != "set-up"]
    counts = {"nfev": result.nfev, "renewals": result.nrestart // 10}
    return counts | {"sizes": sizes, "set-up": log.count("set-up") - counts["renewals"]}


def opposite_infinities():
    with warnings.catch_warnings(action="error"):
        return solve(lambda x: (np.inf if IS_LAST else -np.inf, x))


def without_room():
    """The last rank has room for two pairs."""
    slab = Pairs._slab

    def cramped(pairs, rows):
        if IS_LAST and pairs.slots + rows > 2:
            raise MemoryError
        return slab(pairs, rows)

    with mock.patch.object(Pairs, "_slab", cramped):
        return solve()


def always_full(x):
    if IS_LAST and (x != X0[MINE]).any():
        raise MemoryError("full")
    return objective(x)


def on_a_grid(precond=None, fault=None):
    """Each rank has some rows of torsion, and the sum is kept through the gradient."""
    problem = problems.get("torsion", 80 * 80)
    rows = slice(*(2 * edge for edge in EDGES[COMM.rank : COMM.rank + 2]))
    if COMM.size == 2:
        rows = slice(40 * COMM.rank, 40 * COMM.rank + 40)

    def share(x):
        f, g = problem(np.concatenate(COMM.allgather(x)))
        return f / COMM.size, (g - g.mean())[rows]

    x0 = problem.x0.reshape(problem.shape)
    fit = mock.Mock(side_effect=fault) if fault and IS_LAST else fitting._fitted
    with mock.patch.object(fitting, "_fitted", fit):
        result = minimize(share, x0[rows], jac=True, comm=COMM, precond=precond)
    drift = COMM.allreduce(float(np.sum(result.x - x0[rows])))
    return {"drift": drift} | {k: result[k] for k in ("fun", "nfev", "precond", "success")}


def on_a_graph(precond=None, has_graph=True):
    """Each rank has a strip of a mesh, and gives the edges inside it."""
    truss = Truss(1500)
    strips = np.array_split(order := np.argsort(truss.points[:, 1]), COMM.size)
    own, places = strips[COMM.rank], np.argsort(order)

    def share(x):
        f, g = truss(np.concatenate(COMM.allgather(x))[places])
        return f / COMM.size, g[own]

    graph = truss.matrix[own][:, own] if has_graph else None
    options = {"graph": graph, "precond": precond, "comm": COMM, "grtol": 1e-5}
    result = minimize(share, truss.x0[own], jac=True, **options)
    return {k: result[k] for k in ("fun", "nfev", "precond", "success")}


def fitted_diagonal():
    weights = np.geomspace(1e-7, 1, N)[MINE]
    return solve(lambda x: (weights @ (x - 1) ** 2, 2 * weights * (x - 1)), gtol=1e-11, memory=0)


def own(folder, name):
    return folder / (f"{name}.rank{COMM.rank}of{COMM.size}.npz" if COMM.size > 1 else f"{name}.npz")


def resumed(folder):
    with contextlib.suppress(KeyError, RuntimeError):
        solve(on_last_rank(7, raising(KeyError())), checkpoint=folder / "a.npz", checkpoint_every=0)
    return solve(state=folder / "a.npz")


def mixed_checkpoints(folder, missing):
    name = "missing" if missing else "mixed"
    solve(maxiter=2, checkpoint=folder / f"{name}.npz")
    shutil.copy(own(folder, name), own(folder, "old"))
    solve(maxiter=4, checkpoint=folder / f"{name}.npz")
    if IS_LAST and missing:
        own(folder, name).unlink()
    elif IS_LAST:
        shutil.copy(own(folder, "old"), own(folder, name))
    return solve(checkpoint=folder / f"{name}.npz")


def progress():
    with contextlib.redirect_stderr(io.StringIO()) as shown:
        solve(progress=True)
    return {"shown": "nfev" in shown.getvalue()}


def scenarios(folder):
    for method in ("scalcg+", "scalcg", "hager-zhang"):
        yield f"alone {method}", lambda m=method: alone(method=m, maxiter=14)
        for kernels in ("portable", "fused"):
            yield (
                f"{method} {kernels}",
                lambda m=method, k=kernels: solve(method=m, kernels=k, maxiter=14),
            )
    yield from {
        "whole": solve,
        "small collectives": lambda: collectives(1),
        "large collectives": lambda: collectives(5),
        "preconditioned": lambda: solve(precond=lambda v: v / WEIGHTS[MINE]),
        "fitted diagonal": fitted_diagonal,
        "max_step": lambda: solve(max_step=0.1),
        "max_step alone": lambda: alone(max_step=0.1),
        "full memory": lambda: solve(memory="full"),
        "bad preconditioner": lambda: solve(precond=lambda v: -v),
        "bounded portable": lambda: solve(bounds=Bounds(upper=UPPER[MINE])),
        "bounded fused": lambda: solve(bounds=Bounds(upper=UPPER[MINE]), kernels="fused"),
        "bad bounds": lambda: solve(bounds=Bounds(2 * IS_LAST, 1)),
        "no room for a pair": without_room,
        "no room at all": lambda: solve(always_full),
        "nan at x0": lambda: solve(on_last_rank(1, nan)),
        "nan in a trial": lambda: solve(on_last_rank(4, nan)),
        "opposite infinities": opposite_infinities,
        "bad x0": lambda: solve(x0="abc" if IS_LAST else X0[MINE]),
        "bad option": lambda: solve(gtol=-1 if IS_LAST else 1),
        "bad gradient": lambda: solve(on_last_rank(3, lambda x: (1.0, np.ones(99)))),
        "raises": lambda: solve(on_last_rank(5, raising(KeyError("lost")))),
        "callback raises": lambda: solve(
            callback=on_last_rank(2, raising(KeyError("lost")), nothing)
        ),
        "last callback raises": lambda: solve(
            maxiter=2, callback=on_last_rank(2, raising(KeyError("lost")), nothing)
        ),
        "callback stops": lambda: solve(
            callback=on_last_rank(2, raising(StopIteration()), nothing)
        ),
        "time limit": lambda: solve(maxtime=0 if IS_LAST else None),
        "different limits": lambda: solve(maxiter=3 + COMM.rank),
        "all empty": lambda: solve(x0=[]),
        "resumed": lambda: resumed(folder),
        "mixed checkpoints": lambda: mixed_checkpoints(folder, missing=False),
        "missing checkpoint": lambda: mixed_checkpoints(folder, missing=True),
        "progress": progress,
        "graph": on_a_graph,
        "graph, diagonal": lambda: on_a_graph("diagonal"),
        "graph, on some": lambda: on_a_graph(has_graph=not IS_LAST),
        "grid": on_a_grid,
        "grid, diagonal": lambda: on_a_grid("diagonal"),
        "grid, no room": lambda: on_a_grid(fault=MemoryError),
    }.items()


def stuck_in_an_exchange():
    def exchanging(x):
        COMM.Barrier()
        return objective(x)

    mpi._LEAST_PATIENCE_SECONDS = 0.5
    solve(on_last_rank(3, raising(KeyError("lost")), exchanging))


def main(folder):
    outcomes = {}
    for name, scenario in scenarios(Path(folder)):
        try:
            outcome = scenario()
        except Exception as error:
            outcome = {"error": " ".join([repr(error), *getattr(error, "__notes__", [])])}
        outcomes[name] = COMM.gather(outcome)
    if COMM.rank == 0:
        print(json.dumps(outcomes))


if __name__ == "__main__":
    stuck_in_an_exchange() if sys.argv[1] == "stuck" else main(sys.argv[1])
