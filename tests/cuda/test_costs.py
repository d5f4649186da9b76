"""The table of docs/gpu.md, "Cost of an iteration", against counts on the stand-in."""

import re
import statistics

import numpy as np
import pytest

from scalcg_xp import Bounds, get_backend, minimize, problems
from scalcg_xp._metrics.learning.metric import LearnedMetric
from tests.cuda.test_solves import of_kind
from tests.metrics.grids import membrane
from tests.objectives import ROOT

OPTIONS = {
    "None, or a diagonal": {},
    "`bounds`, `x_scale`": {"bounds": Bounds(-9, 9), "x_scale": 2.0},
    "`max_step`": {"max_step": 9.0},
    "A function as `precond`": {"precond": lambda v: v},
    "The grid metric, two axes": {"precond": "grid"},
    "The Kronecker metric, two axes": {"precond": "kronecker"},
    "A graph with one level above the dense one, in the steps before a fit": {"precond": "graph"},
    '`memory="full"`': {"memory": "full", "precond": None},
    "The portable kernels, with 8 pairs": {"kernels": "portable"},
}


@pytest.mark.parametrize("row", OPTIONS)
def test_the_manual_has_the_usual_launches_and_transfers(gpu, row, monkeypatch):
    monkeypatch.setattr("scalcg_xp._metrics.kinds.graph.factor._DENSE", 200)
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


def counted_run(gpu, objective, x0, **options):
    """The result; and between each two calls the launches, vectors moved and downloads."""
    xp, stretches = get_backend("cupy"), []

    def there(x):
        counts = (len(of_kind(kind, gpu.events)) for kind in ("launch", "download"))
        stretches.append((*counts, gpu.moved / x0.nbytes))
        f, g = objective(x.get())
        g, gpu.moved = xp.asarray(g), 0
        gpu.events.clear()
        return float(f), g

    return minimize(there, xp.asarray(x0), jac=True, **options), np.array(stretches[1:])


def test_a_whole_default_run_on_a_grid(gpu, monkeypatch):
    """The raw kernels of the plain iteration move their 11 vectors on top of these."""
    monkeypatch.setattr(LearnedMetric, "_is_short", lambda *_: False)  # as on a large grid
    objective, x0 = membrane((100, 112), dtype="float32")
    result, costs = counted_run(gpu, objective, x0, maxiter=18, gtol=0, memory=4)
    launches, downloads, moved = costs.T
    assert result.precond == "grid"
    assert (min(launches[5:]), np.median(downloads)) == (11, 1)
    assert min(moved[5:]) <= 20
    assert max(moved) <= 600  # a refit that also tries a scale over space
    assert (launches.mean() < 65, moved.mean() < 100, downloads.mean() < 2.6) == (True,) * 3


def test_a_whole_default_run_without_structure(gpu):
    problem = problems.get("nondquar", 6000, dtype="float32")
    result, costs = counted_run(gpu, problem, problem.x0, maxiter=70, gtol=0, memory=4)
    launches, downloads, _ = costs.T
    assert (result.precond, np.median(launches), np.median(downloads)) == ("diagonal", 3, 1)
    assert (launches.mean() < 55, downloads.mean() < 1.6) == (True, True)


def test_no_long_sum_runs_on_a_few_blocks(gpu):
    weights = np.random.default_rng(0).uniform(1, 9, (20_000, 3))

    def objective(x):
        g = weights * np.sinh(x - weights / 9)
        return np.sum(weights * np.cosh(x - weights / 9)), g - g.mean(axis=0)

    result, _ = counted_run(gpu, objective, 0 * weights, maxiter=6, memory=2)
    assert abs(result.x.get().sum(axis=0)).max() < 1e-8
    assert not gpu.narrow_sums
    get_backend("cupy").sum(result.x, axis=0)
    assert gpu.narrow_sums == [(20_000, 3)]
