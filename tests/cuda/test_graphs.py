"""The graph's CUDA kernels, and what a run on a graph costs a device."""

import numpy as np
import pytest

from scalcg_xp._kernels import graph_kernels
from tests.cuda.watching import between_evaluations, joined, on_device
from tests.metrics import graph_checks
from tests.metrics.meshes import Truss


def on_cupy(cupy):
    return graph_kernels("fused", cupy, "float64", 0), cupy.asarray


@pytest.mark.parametrize(("side", "columns"), [(1, 1), (2, 1), (3, 2), (1, 5)])
def test_the_cycle_is_the_textbooks(cupy, side, columns):
    graph_checks.check_cycle(*on_cupy(cupy), side, columns)


@pytest.mark.parametrize("side", [1, 3])
def test_a_warp_shares_the_row_of_a_hub(cupy, side, thread_order):
    graph_checks.check_against_numpy(*on_cupy(cupy), side, hub=1100)


def test_a_level_takes_five_launches(cupy, events):
    k, there = on_cupy(cupy)
    *_, steps, levels = graph_checks.built(k, there, *graph_checks.operands(2), coarsest=16)
    r = there(np.ones((153, 2, 1)))
    events.clear()
    k.cycle(*levels, r)
    assert len(events.launches) == 5 * len(steps) + 2
    assert not events.of("upload", "download")


@pytest.mark.parametrize("kernels", ["fused", "portable"])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_only_the_edges_go_up_and_only_sums_come_down(cupy, events, kernels, dtype):
    truss = Truss(400, 2, jump=10)
    x0, graph = cupy.asarray(truss.x0.astype(dtype)), cupy.asarray(truss.cells)
    result, stretches = between_evaluations(
        events, on_device(cupy, truss), x0, graph=graph, kernels=kernels, grtol=3e-3
    )
    assert (result.success, result.precond) == (True, "graph")
    during = joined(stretches[1:])
    assert [size for size in during.of("upload").amounts if size > 400] == [
        4 * len(truss.edges)
    ] * 2
    assert max(during.of("download").amounts) < 1000
    assert np.median([len(each.of("download")) for each in stretches]) == 1
