"""The field benchmark, on the workloads whose libraries the `test` extra has."""

import sys

import numpy as np
import pytest

from gpu_bench.commands.field import Comparison
from gpu_bench.measuring.descent import Descent, record
from gpu_bench.peers import solvers
from gpu_bench.workloads.field import WORKLOADS
from scalcg_xp import check_gradient
from tests.benchmarks.markdown import is_figure, tables
from tests.benchmarks.test_commands import bench
from tests.objectives import cosh_sum


def descent(*values, at_minimum=True):
    return Descent(np.array(values, float), np.arange(1.0, len(values) + 1), at_minimum)


def test_runs_are_compared_at_the_higher_of_their_last_values():
    found = Comparison.of([descent(9, 5, 3, 1)], [descent(9, 8, 7, 6, 5, 4, 4)])
    assert (found.evaluations, found.share, found.worse) == ((3, 6), 0.5, (0, 1))
    slow = descent(9, 8, 7, at_minimum=False)
    assert Comparison.of([slow], [descent(9, 1)]).worse == (0, 0)


def test_a_run_ends_at_its_budget_or_its_minimum():
    short, long = (record(solvers.ours(), cosh_sum, np.ones(5), k, None) for k in (5, 500))
    assert (len(short.lowest), short.at_minimum, long.at_minimum) == (5, False, True)
    assert long.lowest[-1] == pytest.approx(5)


def test_a_workload_whose_library_is_missing_is_named_and_left_out(monkeypatch):
    monkeypatch.setitem(sys.modules, "openmm", None)
    output = bench("field --only protein assimilation --starts 1")
    assert "Left out: protein" in output
    rows, means = tables(output)
    assert (
        [row["workload"] for row in rows] == ["assimilation"] * 2 == ["assimilation"] * len(means)
    )
    assert is_figure(rows[0]["share"])


def test_the_sparse_models_gradient():
    workload = WORKLOADS["sparse"]()
    assert check_gradient(workload.objective, workload.start(1), directions=1).error < 1e-4
