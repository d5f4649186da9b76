"""Runs that use what format 2 added. To pin them: python -m tests.released.features FOLDER"""

import pickle
import sys
from pathlib import Path

import numpy as np
import torch

from scalcg_xp import Bounds, minimize
from scalcg_xp.optim import SCALCG
from tests.released.runs import CENTRE, WEIGHTS, N, bowl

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
}


def solve(name, **more):
    objective, x0, _, keywords = RUNS[name]
    return minimize(objective, x0, **{"jac": True} | keywords | more)


def optimizer_at(x):
    """It, its parameter and its closure."""
    parameter = torch.tensor(x, requires_grad=True)

    def closure():
        f, g = valley(parameter.detach().numpy())
        parameter.grad = torch.from_numpy(g)
        return f

    return SCALCG([parameter], max_iter=CUT, max_eval=100), parameter, closure


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    results = {name: solve(name, maxiter=CUT, checkpoint=folder / f"{name}.npz") for name in RUNS}
    stored = {"results": results, "bounds": Bounds(0.0, np.arange(3.0)), "class": SCALCG}
    (folder / "objects.pickle").write_bytes(pickle.dumps(stored))
    optimizer, parameter, closure = optimizer_at(START)
    optimizer.step(closure)
    torch.save({"x": parameter.detach(), "optimizer": optimizer.state_dict()}, folder / "optim.pt")
