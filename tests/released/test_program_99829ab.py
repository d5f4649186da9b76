"""A program that uses what release 99829ab added. Add to it, but never take away or loosen."""

import numpy as np
import pytest
import scipy.optimize
import torch
from numpy.testing import assert_allclose, assert_array_equal

from gpu_bench.__main__ import main as bench
from scalcg_xp import minimize, problems, scipy_method
from scalcg_xp.optim import SCALCG
from tests.objectives import quadratic
from tests.released.runs_99829ab import SHAPE, TREE, flat, layer, sheet

NAMES = "auto", "grid", "kronecker", "diagonal", "identity"
BENCHMARK_FLAGS = {
    "grids": "--only --starts --sizes --plot",
    "networks": "--calls --seeds --history --only --dtype --peers --plot",
}


@pytest.mark.parametrize("precond", NAMES)
def test_a_metric_by_its_name(precond):
    res = minimize(sheet, np.zeros(SHAPE), jac=True, precond=precond)
    assert res.success
    assert res.precond == res["precond"]
    assert res.precond in ([precond] if precond in ("grid", "diagonal", "identity") else NAMES[1:])
    assert_allclose(res.x, minimize(sheet, np.zeros(SHAPE), jac=True, memory=0).x, atol=1e-4)


def test_the_other_names_in_the_result():
    x0 = np.zeros(5)
    assert minimize(quadratic, x0, jac=True, precond=lambda v: v).precond == "caller"
    assert minimize(quadratic, x0, jac=True, memory="full").precond == "full"
    assert minimize(quadratic, x0, jac=True, method="scalcg").precond == "identity"


def test_a_tree_gets_kronecker_factors():
    res = minimize(layer, TREE, jac=True)
    assert (res.success, res.precond) == (True, "kronecker")
    assert_allclose(flat(res.x), flat(minimize(layer, TREE, jac=True, memory=0).x), atol=1e-2)


def test_a_problem_has_a_shape_and_scipy_passes_the_name_on():
    p = problems.get("torsion", 30 * 40)
    assert sorted(p.shape) == [30, 40]
    assert minimize(p, p.x0.reshape(p.shape), jac=True).x.shape == p.shape
    options = {"precond": "grid"}
    res = scipy.optimize.minimize(p, p.x0, jac=True, method=scipy_method, options=options)
    assert (res.success, res.precond) == (True, "grid")


def test_zeros_sums_and_symmetries_of_the_gradient_are_kept():
    def objective(x):
        f, g = sheet(np.pad(x, ((0, 0), (0, 4))))
        g = (g[:, :20] + g[:, :20].T) / 2
        g[0] = g[:, 0] = 0
        g[1:, 1:] -= g[1:, 1:].mean()
        return f, g

    x = minimize(objective, np.zeros((20, 20)), jac=True, precond="grid").x
    assert_array_equal(x[0], 0)
    assert_allclose([x.sum(), abs(x - x.T).max()], 0, atol=1e-10)


def test_masked_arrays():
    def objective(x):
        f, g = quadratic(x)
        return f, np.ma.masked_array(g, [True, False, False, False, False])

    assert minimize(objective, np.zeros(5), jac=True).x[0] == 0


@pytest.mark.parametrize("precond", [*NAMES, lambda tensors: [2 * a for a in tensors]])
def test_the_torch_optimizer_takes_a_metric(precond):
    weight = torch.zeros(SHAPE, dtype=torch.float64, requires_grad=True)
    optimizer = SCALCG([weight], max_iter=1000, tolerance_change=-1, precond=precond)

    def closure():
        f, g = sheet(weight.detach().numpy())
        weight.grad = torch.from_numpy(g)
        return f

    optimizer.step(closure)
    assert abs(sheet(weight.detach().numpy())[1]).max() < 1e-6


@pytest.mark.parametrize("command", BENCHMARK_FLAGS)
def test_every_benchmark_keeps_its_flags(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        bench([command, "--help"])
    assert set(capsys.readouterr().out.split()) >= set(BENCHMARK_FLAGS[command].split())
