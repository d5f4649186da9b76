"""Problems on networks from real data."""

import warnings
from typing import Any

import numpy as np

from gpu_bench.workloads.field import Workload
from gpu_bench.workloads.graphs.meshes import workload
from gpu_bench.workloads.graphs.solids import differences


def power() -> Workload:
    """The angles of a lossless flow in PEGASE's European grid of 9241 buses, from pandapower."""
    from pandapower import networks, rundcpp

    with warnings.catch_warnings(action="ignore"):
        rundcpp(net := networks.case9241pegase())
    branches, rows = net._ppc["branch"].real, len(net.bus)
    edges, weights = branches[:, :2].T.astype(int), 1 / abs(branches[:, 3])
    supply = -net.res_bus.p_mw.to_numpy() / net.sn_mva
    supply, (gaps, sums) = (supply - supply.mean()) / 2, differences(edges, rows)

    def objective(angles: Any) -> tuple[float, Any]:
        across = gaps @ angles
        f = 2 * weights @ np.sin(across / 2) ** 2 - supply @ angles
        return f, sums @ (weights * np.sin(across)) - supply

    places = net.res_bus.va_degree.to_numpy()[:, None]
    return workload(objective, np.zeros(rows), edges, places, 1e-3, 8000)


def labels() -> Workload:
    """Spreading one label for each digit over the nearest neighbours among scikit-learn's."""
    from sklearn.datasets import load_digits
    from sklearn.neighbors import kneighbors_graph

    images, classes = load_digits(return_X_y=True)
    near = kneighbors_graph(images, 6, mode="distance").tocoo()
    edges, weights = (
        np.array([near.row, near.col]),
        np.exp(-4 * (near.data / near.data.mean()) ** 2),
    )
    gaps, sums = differences(edges, len(images))
    sources = np.zeros((len(images), 10))
    sources[:10] = np.eye(10)[classes[:10]] - 0.1

    def objective(x: Any) -> tuple[float, Any]:
        jumps = gaps @ x
        squares = np.einsum("ea,ea->e", jumps, jumps) + 0.01
        slopes = weights * np.sqrt(squares)
        f = slopes @ squares / 3 - np.vdot(sources, x) + 5e-8 * np.vdot(x, x)
        return f, sums @ (slopes[:, None] * jumps) - sources + 1e-7 * x

    return workload(objective, 0 * sources, edges, images, 0.01, 4000)
