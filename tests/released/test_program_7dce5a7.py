"""A program that uses what release 7dce5a7 added. Add to it, but never take away or loosen."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import torch
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.filters import Filter, FrechetCellFilter, StrainFilter, UnitCellFilter
from ase.io import read
from ase.optimize.optimize import Optimizer, RestartError
from numpy.testing import assert_allclose

import scalcg_xp.ase
import scalcg_xp.optim
from gpu_bench.__main__ import main as bench
from scalcg_xp import minimize, scipy_method
from tests.released.runs_7dce5a7 import SHAPE, edges_of, network, sheet

ROWS = 60
EDGES = edges_of(ROWS)
MATRIX = scipy.sparse.coo_array((np.ones(EDGES.shape[1]), tuple(EDGES)), (ROWS, ROWS))
GRAPHS = {
    "edges in columns": EDGES,
    "edges in rows": EDGES.T,
    "a list": EDGES.T.tolist(),
    "two lists": tuple(EDGES.tolist()),
    "cells": np.vstack([EDGES, EDGES[:1]]).T,
    "a tensor": torch.from_numpy(EDGES),
    "a sparse matrix": MATRIX.tocsr(),
}
BENCHMARK_FLAGS = {"graphs": "--only --plot --sizes --starts", "atoms": "--fmax --only --starts"}


def plain_answer(x0):
    return minimize(network, x0, jac=True, precond="identity").x


@pytest.mark.parametrize("form", GRAPHS)
def test_a_graph_in_each_form(form):
    x0 = np.zeros((ROWS, 2))
    res = minimize(network, x0, jac=True, graph=GRAPHS[form])
    assert (res.success, res.precond) == (True, "graph")
    assert_allclose(res.x, plain_answer(x0), atol=1e-3)


def test_a_tree_of_graphs():
    def objective(p):
        f, g = network(p["field"])
        return f + p["level"] @ p["level"], {"field": g, "level": 2 * p["level"]}

    x0 = {"field": np.zeros(ROWS), "level": np.ones(2)}
    res = minimize(objective, x0, jac=True, graph={"field": EDGES, "level": None})
    assert (res.success, res.precond) == (True, "graph")


def test_the_graph_of_a_grid_and_a_graph_that_is_not_used():
    assert minimize(sheet, np.zeros(SHAPE), jac=True, precond="graph").precond == "graph"
    res = minimize(network, np.zeros(ROWS), jac=True, graph=EDGES, precond="diagonal")
    assert (res.success, res.precond) == (True, "diagonal")


def test_scipy_passes_a_graph_on():
    def objective(x):
        f, g = network(x.reshape(ROWS, 2))
        return f, g.ravel()

    res = scipy.optimize.minimize(
        objective, np.zeros(2 * ROWS), jac=True, method=scipy_method, options={"graph": EDGES}
    )
    assert (res.success, res.precond) == (True, "graph")


@pytest.mark.parametrize("graph", [EDGES, [EDGES]], ids=["alone", "in a list"])
def test_the_torch_optimizer_takes_a_graph(graph):
    x = torch.zeros(ROWS, dtype=torch.float64, requires_grad=True)
    optimizer = scalcg_xp.optim.SCALCG([x], max_iter=100, tolerance_change=-1, graph=graph)

    def closure():
        f, g = network(x.detach().numpy())
        x.grad = torch.from_numpy(g)
        return f

    optimizer.step(closure)
    assert_allclose(x.detach(), plain_answer(np.zeros(ROWS)), atol=1e-3)


def crystal(element="Cu"):
    atoms = bulk(element, a=3.7, cubic=True).repeat((2, 1, 1))
    atoms.rattle(0.05, seed=0)
    atoms.calc = EMT()
    return atoms


@pytest.mark.parametrize(
    "wrap",
    [lambda a: a, lambda a: Filter(a, [0, 1]), StrainFilter, UnitCellFilter, FrechetCellFilter],
)
def test_the_optimizer_for_ase_takes_atoms_and_filters(wrap):
    target = wrap(crystal())
    assert scalcg_xp.ase.SCALCG(target, logfile=None).run(fmax=0.01, steps=50)
    assert np.linalg.norm(target.get_forces(), axis=1).max() < 0.01


def test_the_arguments_of_the_optimizer_for_ase(tmp_path):
    restart, log, trajectory = (str(tmp_path / name) for name in ("r.json", "log", "t.traj"))
    atoms, steps = crystal(), []
    unused = {"damping": 1.0, "alpha": 70.0, "use_line_search": False}
    with scalcg_xp.ase.SCALCG(
        atoms, restart, log, trajectory, 0.01, 5, append_trajectory=True, loginterval=1, **unused
    ) as optimizer:
        assert isinstance(optimizer, Optimizer)
        optimizer.attach(lambda: steps.append(optimizer.nsteps))
        assert list(optimizer.irun(fmax=0.01))[-1]
        assert optimizer.maxstep == 0.01
        optimizer.initialize()
    images = read(trajectory, ":")
    assert len(images) == len(steps) > 3
    assert np.linalg.norm(images[1].positions - images[0].positions, axis=1).max() < 0.01001
    with pytest.raises(RestartError):
        scalcg_xp.ase.SCALCG(crystal("Ni"), restart=restart, logfile=None)


@pytest.mark.parametrize("command", BENCHMARK_FLAGS)
def test_every_benchmark_keeps_its_flags(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        bench([command, "--help"])
    assert set(capsys.readouterr().out.split()) >= set(BENCHMARK_FLAGS[command].split())
