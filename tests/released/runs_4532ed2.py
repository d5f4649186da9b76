"""The runs that release 4532ed2 stored in the folder of that name. On that commit, they came from

    python -m tests.released.runs_4532ed2 FOLDER
    mpiexec -n 2 python -m tests.released.runs_4532ed2 FOLDER

Files that are already pinned are never written again.
"""

import json
import pickle
import sys
from pathlib import Path

import numpy as np

import scalcg_xp
from scalcg_xp import minimize

N, CUT = 24, 6
WEIGHTS, CENTRE = np.linspace(1, 30, N), np.cos(np.arange(N))
SIZES = np.logspace(-3, 3, N)
SLICES = (slice(0, 7), slice(7, N))


def bowl(x, part=slice(None)):
    u, weights = x - CENTRE[part].astype(x.dtype), WEIGHTS[part].astype(x.dtype)
    return weights @ np.cosh(u), weights * np.sinh(u)


def complex_bowl(z):
    f, g = bowl(z.ravel().view(float))
    return f, g.view(complex).reshape(z.shape)


def stretched_bowl(x):
    f, g = bowl(x / SIZES)
    return f, g / SIZES


# Each has an objective, x0, the minimiser and more keywords.
RUNS = {
    "mid_slide": (bowl, np.zeros(N), CENTRE, {}),
    "float32": (bowl, np.zeros(N, np.float32), CENTRE, {}),
    "complex": (complex_bowl, np.zeros((3, 4), complex), CENTRE.view(complex).reshape(3, 4), {}),
    "x_scale": (stretched_bowl, np.zeros(N), CENTRE * SIZES, {"x_scale": SIZES}),
    "scalcg": (bowl, np.zeros(N), CENTRE, {"method": "scalcg", "gtol": 1e-5}),
    "hager_zhang": (bowl, np.zeros(N), CENTRE, {"method": "hager-zhang"}),
}


def solve(name, **more):
    objective, x0, _, keywords = RUNS[name]
    return minimize(objective, x0, jac=True, **keywords | more)


def points_after(name, state, iterations):
    """Where a resumed run evaluates, as rows of real numbers."""
    objective, x0, _, keywords = RUNS[name]
    points = []

    def watched(x):
        points.append(x.ravel().view(x.real.dtype).tolist())
        return objective(x)

    minimize(watched, x0, jac=True, state=state, maxiter=CUT + iterations, **keywords)
    return points


def on_two_ranks(**keywords):
    from mpi4py import MPI

    part = SLICES[MPI.COMM_WORLD.rank]
    return minimize(bowl, np.zeros(N)[part], (part,), jac=True, comm=MPI.COMM_WORLD, **keywords)


def _write(folder):
    import scipy.optimize

    sequels = {}
    for name, (objective, x0, _, keywords) in RUNS.items():
        path = folder / f"{name}.npz"
        minimize(objective, x0, jac=True, maxiter=CUT, checkpoint=path, **keywords)
        sequels[name] = points_after(name, path, 3)
    (folder / "sequels.json").write_text(json.dumps(sequels) + "\n")
    kept, options = [], {"maxiter": CUT, "history": True, "return_all": True}
    stored = {
        "result": minimize(
            bowl,
            np.zeros(N),
            jac=True,
            options=options,
            callback=lambda intermediate_result: kept.append(intermediate_result),
        ),
        "through_scipy": scipy.optimize.minimize(
            bowl, np.zeros(N), jac=True, method=scalcg_xp.scipy_method, options=options
        ),
        "intermediate": kept[-1],
        "check": scalcg_xp.check_gradient(bowl, np.zeros(N)),
        "names": {n: getattr(scalcg_xp, n) for n in scalcg_xp.__all__ if n != "problems"},
    }
    (folder / "objects.pickle").write_bytes(pickle.dumps(stored))


if __name__ == "__main__":
    from mpi4py import MPI

    if MPI.COMM_WORLD.size == 1:
        _write(Path(sys.argv[1]))
    else:
        on_two_ranks(maxiter=CUT, checkpoint=Path(sys.argv[1], "ranks.npz"))
