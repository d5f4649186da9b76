"""The graph's CUDA kernels in the emulator, and what a run on a graph costs a device."""

import itertools
import sys

import numpy as np
import pytest

from scalcg_xp import minimize
from scalcg_xp._kernels import graph_kernels
from tests.metrics import graph_checks
from tests.metrics.meshes import Truss


def on_cupy():
    cupy = sys.modules["cupy"]
    return graph_kernels("fused", cupy, "float64", 0), cupy.asarray


@pytest.mark.parametrize(("side", "columns"), [(1, 1), (2, 1), (3, 2), (1, 5)])
def test_the_cycle_is_the_textbooks(gpu, side, columns):
    graph_checks.check_cycle(*on_cupy(), side, columns)


@pytest.mark.parametrize("backwards", [False, True])
@pytest.mark.parametrize("side", [1, 3])
def test_a_warp_shares_the_row_of_a_hub(gpu, side, backwards):
    gpu.backwards = backwards
    graph_checks.check_against_numpy(*on_cupy(), side, hub=1100)


def test_a_level_takes_five_launches(gpu):
    k, there = on_cupy()
    *_, steps, levels = graph_checks.built(k, there, *graph_checks.operands(2), coarsest=16)
    r = there(np.ones((153, 2, 1)))
    gpu.events.clear()
    k.cycle(*levels, r)
    assert [kind for kind, _ in gpu.events] == ["launch"] * (5 * len(steps) + 2)


@pytest.mark.parametrize("kernels", ["fused", "portable"])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_only_the_edges_go_up_and_only_sums_come_down(gpu, kernels, dtype):
    cupy, truss, calls = sys.modules["cupy"], Truss(400, 2, jump=10), []

    def objective(x):
        calls.append(len(gpu.events))
        f, g = truss(x._data)
        return f, type(x)(g)

    x0, graph = cupy.asarray(truss.x0.astype(dtype)), cupy.asarray(truss.cells)
    result = minimize(objective, x0, jac=True, graph=graph, kernels=kernels, grtol=3e-3)
    assert (result.success, result.precond) == (True, "graph")
    events = gpu.events[calls[0] : calls[-1]]
    uploads = [size for kind, size in events if kind == "upload" and size > 400]
    assert uploads == [4 * len(truss.edges)] * 2
    assert max(size for kind, size in events if kind == "download") < 1000
    between = (gpu.events[a:b] for a, b in itertools.pairwise(calls))
    assert np.median([sum(kind == "download" for kind, _ in some) for some in between]) == 1
    assert not gpu.narrow_sums
