"""The runs that release 7dce5a7 stored in the folder of that name. On that commit, they came from

    python -m tests.released.runs_7dce5a7 FOLDER

Files that are already pinned are never written again.
"""

import json
import pickle
import sys
from pathlib import Path

import numpy as np
import torch
from ase.build import add_adsorbate, bulk, fcc111
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms
from ase.filters import FrechetCellFilter
from ase.io import read, write

import scalcg_xp.ase
from scalcg_xp import Bounds, minimize
from scalcg_xp.optim import SCALCG
from tests.released.runs_41eb725 import START, valley
from tests.released.runs_4532ed2 import WEIGHTS
from tests.released.runs_99829ab import SHAPE, TREE, flat, layer, sheet, torus

CURVATURES = 1000 ** np.cos(np.arange(60) ** 2)


def badly_scaled(x):
    u = x - np.cos(np.arange(60))
    return CURVATURES @ (u * u / 2 + u**4 / 40), CURVATURES * (u + u**3 / 10)


def edges_of(rows):
    """A chain, with a shortcut from every third row."""
    i = np.arange(rows)
    return np.hstack([[i[1:], i[:-1]], [i[7::3], i[:-7:3]]])


def network(x):
    """Springs of unequal stiffness on `edges_of`. The first row is frozen."""
    (i, j), rows = edges_of(len(x)), x.reshape(len(x), -1)
    load = np.cos(np.arange(x.size).reshape(rows.shape) ** 2) + 0.1
    stretches = rows[i] - rows[j]
    forces = 10 ** np.sin(i / 9.0)[:, None] * stretches
    g = 1e-3 * rows + 4e-6 * rows**3 - load
    np.add.at(g, i, forces)
    np.subtract.at(g, j, forces)
    g[0] = 0
    f = np.vdot(forces, stretches) / 2 + np.sum(5e-4 * rows**2 + 1e-6 * rows**4 - load * rows)
    return f, g.reshape(x.shape)


def single_sheet(x):
    f, g = sheet(x.astype(float))
    return f, g.astype(np.float32)


# Each has an objective, x0, the iteration at which it was stored, and more keywords.
RUNS = {
    "identity": (valley, START, 14, {"precond": "identity"}),
    "caller": (valley, START, 14, {"precond": lambda v: v / WEIGHTS}),
    "full": (valley, START, 14, {"memory": "full"}),
    "diagonal": (badly_scaled, np.zeros(60), 14, {"memory": 4, "precond": "diagonal"}),
    "grid": (sheet, np.zeros(SHAPE), 14, {"memory": 4}),
    "grid_float32": (single_sheet, np.zeros(SHAPE, np.float32), 10, {"memory": 4}),
    "grid_bounded": (sheet, np.zeros(SHAPE), 18, {"memory": 4, "bounds": Bounds(-1, 1.5)}),
    "grid_periodic": (torus, np.zeros(SHAPE), 10, {"memory": 4}),
    "kronecker": (layer, TREE, 50, {"memory": 8}),
    "graph": (network, np.zeros(700), 9, {"memory": 2, "graph": edges_of(700)}),
    "graph_blocks": (network, np.zeros((50, 2)), 9, {"memory": 4, "graph": edges_of(50)}),
    "graph_first_window": (network, np.zeros(50), 1, {"graph": edges_of(50)}),
}


def solve(name, **more):
    objective, x0, _, keywords = RUNS[name]
    return minimize(objective, x0, jac=True, **keywords | more)


def next_points(name, state):
    """Where a resumed run evaluates in its first two iterations. The second needs the metric."""
    objective, x0, cut, keywords = RUNS[name]
    points = []

    def watched(x):
        points.append(flat(x)[::7].tolist())
        return objective(x)

    minimize(watched, x0, jac=True, **keywords, state=state, maxiter=cut + 2)
    return points[:2]


OPTIMIZERS = "diagonal", "grid", "graph_blocks"


def optimizer_at(x, name):
    """An optimizer for the run of that name, its one parameter in a tuple, and its closure."""
    objective, x0, cut, keywords = RUNS[name]
    parameter = torch.tensor(np.reshape(x, x0.shape), requires_grad=True)

    def closure():
        f, g = objective(parameter.detach().numpy())
        parameter.grad = torch.from_numpy(g)
        return f

    return SCALCG([parameter], max_iter=cut, max_eval=200, **keywords), (parameter,), closure


def _slab():
    atoms = fcc111("Cu", (2, 2, 3), vacuum=6.0)
    add_adsorbate(atoms, "Au", 2.2, "fcc")
    atoms.constraints = FixAtoms(mask=atoms.get_tags() == 3)
    return atoms


def _alloy():
    atoms = bulk("Cu", a=3.8, cubic=True).repeat((2, 1, 1))
    atoms.symbols[::3] = "Au"
    return atoms


# Each has a maker of its atoms, and one of what the optimizer gets.
RELAXATIONS = {"slab": (_slab, lambda atoms: atoms), "cell": (_alloy, FrechetCellFilter)}


def relaxation_from(folder, name):
    """The atoms and the optimizer, from the files in a folder that it may write to."""
    atoms = read(folder / f"{name}.traj")
    atoms.calc = EMT()
    target, restart = RELAXATIONS[name][1](atoms), folder / f"{name}.restart.json"
    return atoms, scalcg_xp.ase.SCALCG(target, restart=restart, logfile=None)


def _write_relaxation(folder, name):
    """Returns the positions after one more step."""
    atoms = RELAXATIONS[name][0]()
    atoms.rattle(0.06, seed=0)
    write(folder / f"{name}.traj", atoms)
    atoms, optimizer = relaxation_from(folder, name)
    optimizer.run(fmax=0, steps=4)
    write(folder / f"{name}.traj", atoms)
    stored = (restart := Path(optimizer.restart)).read_bytes()
    atoms, optimizer = relaxation_from(folder, name)
    optimizer.step()
    restart.write_bytes(stored)
    return atoms.positions.tolist()


def _write(folder):
    results = {k: solve(k, maxiter=RUNS[k][2], checkpoint=folder / f"{k}.npz") for k in RUNS}
    sequels = {name: next_points(name, results[name].state) for name in RUNS}
    (folder / "objects.pickle").write_bytes(pickle.dumps(results))
    for name in OPTIMIZERS:
        optimizer, (parameter,), closure = optimizer_at(RUNS[name][1], name)
        optimizer.step(closure)
        stored = {"x": parameter.detach(), "optimizer": optimizer.state_dict()}
        torch.save(stored, folder / f"optim_{name}.pt")
        optimizer.param_groups[0]["max_iter"] = 2
        optimizer.step(closure)
        sequels[f"optim_{name}"] = parameter.detach().flatten().tolist()
    sequels |= {name: _write_relaxation(folder, name) for name in RELAXATIONS}
    (folder / "sequels.json").write_text(json.dumps(sequels) + "\n")


if __name__ == "__main__":
    _write(Path(sys.argv[1]))
