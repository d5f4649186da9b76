"""The runs that release 7a34f79 stored in the folder of that name. On that commit, they came from

    python -m tests.released.runs_7a34f79 FOLDER

Files that are already pinned are never written again.
"""

import json
import pickle
import sys
from pathlib import Path

import numpy as np
import torch

from scalcg_xp import Bounds, minimize
from scalcg_xp.optim import SCALCG
from tests.released.runs_41eb725 import CUT, START, STIFF, valley
from tests.released.runs_4532ed2 import CENTRE


def model_valley(model):
    f, g = valley(np.append(model["weight"], model["bias"]))
    return f, model | {"weight": g[:4].reshape(2, 2), "bias": g[4:]}


def with_aux(x):
    f, g = valley(x)
    return (f, {"residual": x - CENTRE}), g


MODEL = {"weight": START[:4].reshape(2, 2), "bias": START[4:], "depth": 2, "name": "valley"}
LIMITS = {"bounds": Bounds(lower=-0.9), "max_step": 0.3}
# Each has an objective, x0, the minimiser and more keywords.
RUNS = {
    "full": (valley, START, CENTRE, {"memory": "full"}),
    "full_limited": (valley, START, CENTRE.clip(-0.9), {"memory": "full", **LIMITS}),
    "limited": (valley, START, CENTRE.clip(-0.9), LIMITS),
    "scaled": (valley, START, CENTRE, {"x_scale": STIFF**-0.25}),
    "carried": (model_valley, MODEL, CENTRE, {}),
    "aux": (with_aux, START, CENTRE, {"has_aux": True}),
}


def solve(name, **more):
    objective, x0, _, keywords = RUNS[name]
    return minimize(objective, x0, jac=True, **keywords | more)


def flat(x):
    return np.append(x["weight"], x["bias"]) if isinstance(x, dict) else x


def next_points(name, state):
    """Where a resumed run evaluates in its first two iterations. The second needs the metric."""
    objective, x0, _, keywords = RUNS[name]
    points = []

    def watched(x):
        points.append(flat(x).tolist())
        return objective(x)

    minimize(watched, x0, jac=True, **keywords, state=state, maxiter=CUT + 2)
    return points[:2]


def optimizer_at(x, **keywords):
    """An optimizer with two groups, its parameters and its closure."""
    a, b = (torch.tensor(part, requires_grad=True) for part in (x[:4].reshape(2, 2), x[4:]))

    def closure():
        f, g = valley(np.append(a.detach(), b.detach()))
        a.grad, b.grad = torch.from_numpy(g[:4]).reshape(2, 2), torch.from_numpy(g[4:])
        return f

    groups = [{"params": [a]}, {"params": [b]}]
    return SCALCG(groups, max_iter=CUT, max_eval=100, **keywords), (a, b), closure


OPTIMIZERS = {"groups": {"max_step": 0.5}, "full": {"memory": "full"}}


def _write(folder):
    results = {name: solve(name, maxiter=CUT, checkpoint=folder / f"{name}.npz") for name in RUNS}
    sequels = {name: next_points(name, results[name].state) for name in RUNS}
    (folder / "objects.pickle").write_bytes(pickle.dumps(results))
    for name, keywords in OPTIMIZERS.items():
        optimizer, (a, b), closure = optimizer_at(START, **keywords)
        optimizer.step(closure)
        stored = {"x": torch.cat([a.flatten(), b]).detach(), "optimizer": optimizer.state_dict()}
        torch.save(stored, folder / f"optim_{name}.pt")
        optimizer.param_groups[0]["max_iter"] = optimizer.param_groups[1]["max_iter"] = 2
        optimizer.step(closure)
        sequels[f"optim_{name}"] = np.append(a.detach(), b.detach()).tolist()
    (folder / "sequels.json").write_text(json.dumps(sequels) + "\n")


if __name__ == "__main__":
    _write(Path(sys.argv[1]))
