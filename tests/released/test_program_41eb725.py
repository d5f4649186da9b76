"""A program that uses what release 41eb725 added. Add to it, but never take away or loosen."""

import collections
import json

import numpy as np
import pytest
import scipy.optimize
import torch
from numpy.testing import assert_allclose, assert_array_equal

from gpu_bench.__main__ import main as bench
from scalcg_xp import Bounds, check_gradient, minimize, problems, scipy_method
from scalcg_xp.optim import SCALCG
from tests.objectives import WEIGHTS, cosh_sum, quadratic, run_python

X0 = np.zeros(5)
BENCHMARK_FLAGS = {
    "report": "--backend --device --out --seconds --largest",
    "throughput": "--backend --device --dtype --n --pairs --iterations --repeats --seconds",
    "solve": "--backend --device --n --bounded --gap --repeats --plot --applications",
    "objectives": "--backend --device --n --dtype --repeats",
    "evaluations": "--ablation --bounded --each --quick",
    "memory": "--n --iterations",
    "networks": "--calls --seeds --history",
    "paper": "--quick --out --jobs",
    "roofline": "--help",
    "scaling": "--n --ranks --iterations --repeats",
}


@pytest.mark.parametrize(
    "bounds",
    [
        Bounds(lower=None, upper=0.5),
        Bounds(-1, np.full(5, 0.5)),
        [(None, 0.5)] * 5,
        np.array([[-1, 0.5]] * 5),
        scipy.optimize.Bounds(-1, 0.5),
    ],
)
def test_bounds(bounds):
    assert_array_equal(minimize(quadratic, X0, jac=True, bounds=bounds).x, 0.5)
    assert_array_equal(minimize(quadratic, X0, method="scalcg", jac=True, bounds=bounds).x, 0.5)
    assert_array_equal(scipy_method(lambda x: quadratic(x)[0], X0, bounds=bounds).x, 0.5)
    assert check_gradient(quadratic, X0, bounds=bounds)


def test_memory_the_preconditioner_and_the_new_parts():
    def solved(**keywords):
        res = minimize(cosh_sum, X0 + 1, jac=True, **keywords)
        assert res.success, keywords
        assert_allclose(res.x, 0, atol=1e-5)
        return res

    assert [solved(memory=pairs).npairs for pairs in (0, 3)] == [0, 3]
    assert solved(memory="auto")["npairs"] > solved(options={"maxcor": 2}).npairs == 2
    solved(precond=lambda v: v / WEIGHTS**2)
    solved(theta="diagonal", first_step="unit")
    solved(method="scalcg", first_step="unit")
    assert (Bounds().lower, Bounds().upper) == (None, None)


@pytest.mark.parametrize("xp", [np, torch])
def test_trees(xp):
    layer = collections.namedtuple("layer", "weight bias")
    x0 = {"layer": layer(xp.zeros((2, 2)), xp.zeros(2)), "rest": [xp.zeros(1), None]}

    def distance(p):
        return sum(((leaf - 1) ** 2).sum() for leaf in (*p["layer"], p["rest"][0]))

    sizes, upper = {"layer": 2.0, "rest": 1.0}, {"layer": None, "rest": 0.5}
    res = minimize(distance, x0, x_scale=sizes, bounds=Bounds(upper=upper))
    assert res.success
    assert_allclose(res.x["layer"].weight, np.ones((2, 2)), atol=1e-3)
    assert (res.x["rest"][0], res.x["rest"][1], res.jac["layer"].bias.shape) == (0.5, None, (2,))


@pytest.mark.parametrize("pairs", [{"history_size": 5}, {"memory": "auto"}])
def test_the_torch_optimizer(pairs):
    a, b = (torch.zeros(2, dtype=torch.float64, requires_grad=True) for _ in range(2))
    keywords = {
        **{"lr": 1, "max_iter": 20, "max_eval": 40, "tolerance_grad": 1e-9},
        **{"tolerance_change": 0, "line_search_fn": "strong_wolfe"},
    }
    optimizer = SCALCG(params=[a, b], **keywords, **pairs, bounds=Bounds(upper=[0.5, None]))

    def closure():
        optimizer.zero_grad()
        (loss := ((torch.cat([a, b]) - 1) ** 2).sum()).backward()
        return loss

    assert optimizer.step(closure=closure) == 4
    assert torch.cat([a, b]).tolist() == pytest.approx([0.5, 0.5, 1, 1])
    assert 0 < optimizer.state[a]["n_iter"] < optimizer.state[a]["func_evals"]
    assert optimizer.bounds.upper == [0.5, None]
    optimizer.load_state_dict(optimizer.state_dict())
    assert optimizer.step(closure).item() == pytest.approx(0.5)


def test_the_bounded_problems_and_the_new_flags():
    assert problems.names("bounded") == ["bounded-torsion", "bounded-bearing"]
    assert problems.get("torsion", 100).bounds is None
    p = problems.get("bounded-torsion", 100)
    res = minimize(p, p.x0, jac=True, bounds=p.bounds)
    assert res.fun == pytest.approx(-0.4099451729, abs=1e-9)
    words = "solve bounded-torsion --n 100 --backend numpy --device cpu --theta diagonal --json"
    report = json.loads(run_python("-m", "scalcg_xp", *words.split()).stdout)
    assert (report["status"], report["fun"]) == ("CONVERGED", pytest.approx(res.fun))
    assert "bounded-bearing" in run_python("-m", "scalcg_xp", "list", "bounded").stdout
    assert "--device" in run_python("-m", "scalcg_xp", "selftest", "--help").stdout


@pytest.mark.parametrize("command", BENCHMARK_FLAGS)
def test_every_benchmark_keeps_its_flags(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        bench([command, "--help"])
    assert set(capsys.readouterr().out.split()) >= set(BENCHMARK_FLAGS[command].split())
