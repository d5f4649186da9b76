"""The runs that release 41eb725 stored in the folder of that name. On that commit, they came from

    python -m tests.released.runs_41eb725 FOLDER

Files that are already pinned are never written again. The folder `format-2` has most of the same
runs, from a commit just before that release.
"""

import json
import pickle
import sys
from pathlib import Path

import numpy as np
import scipy.optimize
import torch

import scalcg_xp
from scalcg_xp import Bounds, minimize
from scalcg_xp.optim import SCALCG
from tests.released.runs_4532ed2 import CENTRE, WEIGHTS, N, bowl

CUT = 14
STIFF = np.logspace(0, 2, N)


def valley(x):
    f, g = bowl(x)
    return f + STIFF @ (x - CENTRE) ** 2, g + 2 * STIFF * (x - CENTRE)


def tree_valley(tree):
    f, g = valley(np.append(tree["a"], tree["b"]))
    return f, {"a": g[:4].reshape(2, 2), "b": g[4:]}


START = np.linspace(-4, 4, N)
# Each has an objective, x0, the minimiser and more keywords.
RUNS = {
    "diagonal": (valley, START, CENTRE, {}),
    "bounds": (valley, START, CENTRE.clip(-0.9), {"bounds": Bounds(lower=-0.9)}),
    "precond": (valley, START, CENTRE, {"precond": lambda v: v / WEIGHTS}),
    "tree": (tree_valley, {"a": START[:4].reshape(2, 2), "b": START[4:]}, CENTRE, {}),
    "differences": (lambda x: valley(x)[0], START, CENTRE, {"jac": None}),
    "scalcg_bounds": (
        valley,
        START,
        CENTRE.clip(-0.9),
        {"bounds": Bounds(lower=-0.9), "method": "scalcg", "gtol": 1e-4},
    ),
}


def solve(name, **more):
    objective, x0, _, keywords = RUNS[name]
    return minimize(objective, x0, **{"jac": True} | keywords | more)


def flat(x):
    return np.append(x["a"], x["b"]) if isinstance(x, dict) else x


def next_point(name, state):
    """Where a resumed run evaluates first."""
    objective, x0, _, keywords = RUNS[name]
    points = []

    def watched(x):
        points.append(flat(x).tolist())
        return objective(x)

    minimize(watched, x0, **{"jac": True} | keywords, state=state, maxiter=CUT + 1)
    return points[0]


def closure_for(parameter):
    def closure():
        f, g = valley(parameter.detach().numpy())
        parameter.grad = torch.from_numpy(g)
        return f

    return closure


def optimizer_at(x, **keywords):
    """The optimizer, its parameter and its closure."""
    parameter = torch.tensor(x, requires_grad=True)
    optimizer = SCALCG([parameter], max_iter=CUT, max_eval=100, **keywords)
    return optimizer, parameter, closure_for(parameter)


def _write(folder):
    results = {name: solve(name, maxiter=CUT, checkpoint=folder / f"{name}.npz") for name in RUNS}
    sequels = {name: next_point(name, results[name].state) for name in RUNS}
    (folder / "sequels.json").write_text(json.dumps(sequels) + "\n")
    optimizer, parameter, closure = optimizer_at(START)
    optimizer.step(closure)
    torch.save({"x": parameter.detach(), "optimizer": optimizer.state_dict()}, folder / "optim.pt")
    bounded, _, closure = optimizer_at(START, bounds=Bounds(lower=-0.9), memory=5)
    bounded.step(closure)
    kept, options = [], {"maxiter": CUT}
    solve(
        "bounds", **options, callback=lambda intermediate_result: kept.append(intermediate_result)
    )
    stored = {
        "results": results,
        "bounds": Bounds(0.0, np.arange(3.0)),
        "class": SCALCG,
        "optimizer": bounded,
        "state": results["diagonal"].state,
        "through_scipy": scipy.optimize.minimize(
            valley, START, jac=True, method=scalcg_xp.scipy_method, options=options
        ),
        "intermediate": kept[-1],
        "check": scalcg_xp.check_gradient(valley, START),
        "names": {n: getattr(scalcg_xp, n) for n in scalcg_xp.__all__ if n != "problems"},
        "problems": [scalcg_xp.problems.get, scalcg_xp.problems.names],
    }
    (folder / "objects.pickle").write_bytes(pickle.dumps(stored))


if __name__ == "__main__":
    _write(Path(sys.argv[1]))
