"""A program that uses what release 7a34f79 added. Add to it, but never take away or loosen."""

import itertools

import numpy as np
import pytest
import scipy.optimize
import torch
from numpy.testing import assert_allclose, assert_array_equal

from gpu_bench.__main__ import main as bench
from scalcg_xp import Bounds, minimize, scipy_method
from scalcg_xp.optim import SCALCG
from tests.objectives import cosh_sum, quadratic

X0 = np.zeros(5)
BENCHMARK_FLAGS = {
    "overhead": "--n --pairs --kernels --seconds --largest-for-40 --plot",
    "field": "--only --starts",
    "pinn": "--evaluations --seeds --n --plot",
    "verdicts": "--problems",
}


def test_aux():
    def objective(x):
        f, g = quadratic(x)
        return (f, {"x": x.copy()}), g

    seen = []

    def callback(intermediate_result):
        seen.append(intermediate_result.aux)

    res = minimize(objective, X0, jac=True, has_aux=True, callback=callback)
    assert_array_equal(res.aux["x"], res.x)
    assert (len(seen), set(seen[0])) == (res.nit, {"x"})
    assert minimize(quadratic, X0, jac=True)["aux"] is None
    by_torch = minimize(lambda x: (((x - 1) ** 2).sum(), "note"), torch.zeros(2), has_aux=True)
    assert (by_torch.success, by_torch.aux) == (True, "note")


@pytest.mark.parametrize("method", ["scalcg+", "scalcg"])
def test_max_step(method):
    points = [X0]
    res = minimize(quadratic, X0, method=method, jac=True, max_step=0.1, callback=points.append)
    assert res.success
    assert abs(np.diff(points, axis=0)).max() <= 0.1


def test_full_memory():
    for keywords in ({}, {"bounds": Bounds(-1, 2), "max_step": 0.5, "x_scale": 2.0}):
        res = minimize(cosh_sum, X0 + 1, jac=True, memory="full", **keywords)
        assert (res.success, res.npairs) == (True, 0)
        assert_allclose(res.x, 0, atol=1e-5)
    options = {"memory": "full", "max_step": 0.5}
    assert scipy.optimize.minimize(
        cosh_sum, X0 + 1, jac=True, method=scipy_method, options=options
    ).success


def test_a_tree_carries_what_is_no_variable():
    x0 = {"w": np.zeros(2), "b": 0.0, "depth": 3, "activation": np.tanh, "mask": np.ones(2, int)}
    res = minimize(lambda p: np.sum((p["w"] - 1) ** 2) + (p["b"] - p["depth"]) ** 2, x0)
    assert_allclose([*res.x["w"], res.x["b"]], [1, 1, 3], atol=1e-5)
    assert (res.x["depth"], res.x["activation"], res.jac["depth"]) == (3, np.tanh, 3)
    assert res.x["mask"] is x0["mask"]


def test_an_error_for_lack_of_memory_carries_the_run():
    calls = itertools.count()

    def hungry(x):
        if next(calls) > 4:
            raise MemoryError
        return cosh_sum(x)

    with pytest.raises(MemoryError) as caught:
        minimize(hungry, X0 + 1, jac=True)
    assert minimize(cosh_sum, X0 + 1, jac=True, state=caught.value.state).success


@pytest.mark.parametrize("keywords", [{"max_step": 0.5}, {"history_size": "full"}])
def test_the_torch_optimizer_with_groups(keywords):
    a, b = (torch.zeros(2, dtype=torch.float64, requires_grad=True) for _ in range(2))
    optimizer = SCALCG([{"params": [a]}], tolerance_change=-1, **keywords)
    optimizer.add_param_group({"params": [b]})
    scheduler = torch.optim.lr_scheduler.StepLR(optimizer, 1)

    def closure():
        (loss := torch.cosh(torch.cat([a, b]) - 1).sum()).backward()
        return loss

    optimizer.step(closure)
    scheduler.step()
    assert torch.cat([a, b]).tolist() == pytest.approx([1] * 4, abs=1e-6)
    again = SCALCG(optimizer.param_groups[0]["params"], **optimizer.defaults)
    assert again.defaults == optimizer.defaults


@pytest.mark.parametrize("command", BENCHMARK_FLAGS)
def test_every_benchmark_keeps_its_flags(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        bench([command, "--help"])
    assert set(capsys.readouterr().out.split()) >= set(BENCHMARK_FLAGS[command].split())
