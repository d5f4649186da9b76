"""The runs that release 99829ab stored in the folder of that name. On that commit, they came from

    python -m tests.released.runs_99829ab FOLDER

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

SHAPE = 20, 24
_ROWS, _COLUMNS = np.indices(SHAPE)
LOAD = np.sin(_ROWS * _COLUMNS + 0.5 * _ROWS**2) + np.cos(np.pi / 10 * _ROWS) + 0.5
STIFFNESS = 30 ** (_COLUMNS / 24)


def sheet(x):
    """Its edges are held at zero, and its stiffness varies."""
    f, g = np.sum(1e-4 * x**4 - LOAD * x), 4e-4 * x**3 - LOAD
    for axis in range(2):
        jumps = np.diff(x, axis=axis, prepend=0, append=0)
        flux = jumps * np.insert(STIFFNESS, 0, 1, axis)
        f, g = f + np.vdot(flux, jumps) / 2, g - np.diff(flux, axis=axis)
    return f, g


def torus(x):
    """The caller keeps the sum of x."""
    tension = 100 * sum(2 * x - np.roll(x, 1, k) - np.roll(x, -1, k) for k in range(2))
    g = tension + np.sinh(x) - LOAD
    return np.sum(x * (tension / 2 - LOAD) + np.cosh(x)), g - g.mean()


def _mixing(m):
    basis = np.linalg.qr(np.cos(np.arange(m * m).reshape(m, m) ** 2))[0]
    return basis * np.geomspace(0.2, 5, m) @ basis.T


LEFT, RIGHT = _mixing(12), _mixing(10)


def layer(p):
    u = LEFT @ p["weight"] @ RIGHT + p["bias"] - LOAD[:12, :10]
    slopes = u + u**3
    f = np.sum(u * u / 2 + u**4 / 4) + p["bias"] @ p["bias"] / 2
    return f, {"weight": LEFT @ slopes @ RIGHT, "bias": slopes.sum(axis=0) + p["bias"]}


def flat_sheet(x):
    f, g = sheet(x.reshape(SHAPE))
    return f, g.ravel()


TREE = {"weight": np.zeros((12, 10)), "bias": np.zeros(10)}
# Each has an objective, x0, the iteration at which it was stored, and more keywords.
RUNS = {
    "window": (sheet, np.zeros(SHAPE), 14, {"memory": 4}),
    "periodic": (torus, np.zeros(SHAPE), 10, {"memory": 4}),
    "periodic_window": (torus, np.zeros(SHAPE), 14, {"memory": 4}),
    "bounded": (flat_sheet, np.zeros(480), 18, {"memory": 4, "bounds": Bounds(-1, 1.5)}),
    "kronecker": (layer, TREE, 50, {"memory": 8}),
}


def solve(name, **more):
    objective, x0, _, keywords = RUNS[name]
    return minimize(objective, x0, jac=True, **keywords | more)


def flat(x):
    return np.append(x["weight"], x["bias"]) if isinstance(x, dict) else x.ravel()


def next_points(name, state):
    """Where a resumed run evaluates in its first two iterations. The second needs the metric."""
    objective, x0, cut, keywords = RUNS[name]
    points = []

    def watched(x):
        points.append(flat(x)[::7].tolist())
        return objective(x)

    minimize(watched, x0, jac=True, **keywords, state=state, maxiter=cut + 2)
    return points[:2]


def optimizer_at(x):
    """An optimizer, its parameters and its closure."""
    weight, bias = (torch.tensor(a, requires_grad=True) for a in (x[:120].reshape(12, 10), x[120:]))

    def closure():
        f, g = layer({"weight": weight.detach().numpy(), "bias": bias.detach().numpy()})
        weight.grad, bias.grad = torch.from_numpy(g["weight"]), torch.from_numpy(g["bias"])
        return f

    optimizer = SCALCG([weight, bias], max_iter=50, max_eval=200, memory=8, precond="kronecker")
    return optimizer, (weight, bias), closure


def _write(folder):
    results = {k: solve(k, maxiter=RUNS[k][2], checkpoint=folder / f"{k}.npz") for k in RUNS}
    sequels = {name: next_points(name, results[name].state) for name in RUNS}
    (folder / "objects.pickle").write_bytes(pickle.dumps(results))
    optimizer, (weight, bias), closure = optimizer_at(np.zeros(130))
    optimizer.step(closure)
    x = torch.cat([weight.flatten(), bias]).detach()
    torch.save({"x": x, "optimizer": optimizer.state_dict()}, folder / "optim.pt")
    optimizer.param_groups[0]["max_iter"] = 2
    optimizer.step(closure)
    sequels["optim"] = np.append(weight.detach(), bias.detach()).tolist()
    (folder / "sequels.json").write_text(json.dumps(sequels) + "\n")


if __name__ == "__main__":
    _write(Path(sys.argv[1]))
