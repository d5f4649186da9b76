"""The table of docs/gpu.md, "Cost of an iteration", against counts on the stand-in."""

import re
import statistics

import pytest

from scalcg_xp import Bounds, get_backend, minimize, problems
from tests.cuda.test_solves import of_kind
from tests.objectives import ROOT

OPTIONS = {
    "None, or a diagonal": {},
    "`bounds`, `x_scale`": {"bounds": Bounds(-9, 9), "x_scale": 2.0},
    "`max_step`": {"max_step": 9.0},
    "A function as `precond`": {"precond": lambda v: v},
    "The grid metric, two axes": {"precond": "grid"},
    "The Kronecker metric, two axes": {"precond": "kronecker"},
    '`memory="full"`': {"memory": "full", "precond": None},
    "The portable kernels, with 8 pairs": {"kernels": "portable"},
}


@pytest.mark.parametrize("row", OPTIONS)
def test_the_manual_has_the_usual_launches_and_transfers(gpu, row):
    xp, problem, stretches = get_backend("cupy"), problems.get("nondquar", 360, xp="cupy"), []

    def objective(x):
        stretches.append(list(gpu.events))
        f, g = problem(xp.reshape(x, (-1,)))
        gpu.events.clear()
        return f, xp.reshape(g, x.shape)

    x0 = xp.reshape(problem.x0 * xp.linspace(1, 2, 360), (18, 20))
    minimize(
        objective, x0, jac=True, maxiter=30, **{"precond": "diagonal", "memory": 8} | OPTIONS[row]
    )
    usual = [
        statistics.mode(len(of_kind(kind, events)) for events in stretches[-14:])
        for kind in ("launch", "download")
    ]
    listed = re.search(
        rf"\| {re.escape(row)} \| (\d+) \| (\d+) \|", (ROOT / "docs/gpu.md").read_text()
    )
    assert listed, (row, usual)
    assert usual == pytest.approx(list(map(int, listed.groups())), rel=0.15)
