"""What the workloads on graphs share: scikit-fem's meshes, and their starts."""

import logging
from typing import Any, NamedTuple

import numpy as np

from gpu_bench.workloads.field import Workload
from gpu_bench.workloads.grids.common import Shaped
from scalcg_xp import Bounds


class Elements(NamedTuple):
    """The linear elements of a mesh."""

    points: Any  # (nodes, dimension)
    cells: Any  # (corners, cells), as scikit-fem has them
    centres: Any
    volumes: Any
    masses: Any  # of the nodes
    is_rim: Any
    slopes: Any  # a sparse matrix, from nodal values to (cells, dimension)
    sums: Any  # its transpose

    @classmethod
    def of(cls, mesh: Any) -> "Elements":
        from scipy import sparse
        from skfem import Basis

        basis = Basis(mesh, mesh.elem(), intorder=1)
        (corners, count), volumes = mesh.t.shape, basis.dx.sum(axis=1)
        values = np.stack([function[0].grad[..., 0].T for function in basis.basis], axis=-1)
        columns = np.repeat(mesh.t.T, corners - 1, axis=0).ravel()
        starts = np.arange(0, values.size + 1, corners, dtype=columns.dtype)
        shape = count * (corners - 1), mesh.nvertices
        slopes = sparse.csr_array((values.ravel(), columns, starts), shape)
        masses = np.bincount(mesh.t.ravel(), np.tile(volumes, corners)) / corners
        is_rim = np.isin(np.arange(mesh.nvertices), mesh.boundary_nodes())
        centres = mesh.p.T[mesh.t].mean(axis=0)
        return cls(mesh.p.T, mesh.t, centres, volumes, masses, is_rim, slopes, slopes.T.tocsr())

    def integral(self, density: Shaped, u: Any) -> tuple[float, Any]:
        """Of a function of the slopes of u in each cell, which also gives its derivative."""
        tilts = (self.slopes @ u).reshape(len(self.volumes), -1, *u.shape[1:])
        values, stress = density(tilts)
        stress = (stress.T * self.volumes).T
        return values @ self.volumes, self.sums @ stress.reshape(-1, *u.shape[1:])


def scattered(nodes: int, lengths: tuple[float, ...] = (1, 1)) -> Any:
    """A Delaunay mesh of a box, on a lattice whose inner points are moved at random."""
    from scipy.spatial import Delaunay
    from skfem import MeshTri

    width = (np.prod(lengths) / nodes) ** (1 / 2)
    sides = [np.linspace(0, length, round(length / width)) for length in lengths]
    points = np.stack(np.meshgrid(*sides, indexing="ij"), axis=-1).reshape(-1, 2)
    is_inner = (points > 0) & (points < lengths)
    points += is_inner * np.random.default_rng(0).uniform(-0.4, 0.4, points.shape) * width
    # In strips, as a mesher might leave them, and so in no grid's order.
    points = points[np.lexsort((points[:, 1], np.floor(points[:, 0] / (6.5 * width))))]
    return MeshTri(points.T.copy(), Delaunay(points).simplices.T.copy())


def graded(mesh: Any, corner: Any, nodes: int) -> Any:
    """Refined adaptively toward a corner."""
    logging.getLogger("skfem").setLevel(logging.ERROR)  # it reports its own copies
    while mesh.nvertices < nodes:
        corners = mesh.p.T[mesh.t]
        widths = np.linalg.norm(corners - np.roll(corners, 1, axis=0), axis=2).max(axis=0)
        errors = widths / np.linalg.norm(corners.mean(axis=0) - corner, axis=1) ** 0.6
        mesh = mesh.refined(np.flatnonzero(errors >= np.quantile(errors, 0.8)))
    return mesh


def workload(
    objective: Shaped,
    x0: Any,
    graph: Any,
    points: Any,
    spread: float,
    budget: int,
    is_free: Any = True,
    bounds: Bounds | None = None,
) -> Workload:
    """It starts from x0, and for later seeds from x0 plus a long wave of this height."""
    free = np.reshape(is_free, (-1, *[1] * (x0.ndim - 1)))

    def flat(x: Any) -> tuple[float, Any]:
        f, g = objective(x.reshape(x0.shape))
        return float(f), np.ravel(free * g)

    def start(seed: int) -> Any:
        random = np.random.default_rng(seed)
        waves = random.normal(size=(points.shape[1], x0[0].size)) / np.ptp(points, axis=0).max()
        wave = np.sin(3 * points @ waves + random.uniform(0, 6)).reshape(x0.shape)
        x = (x0 + bool(seed) * spread * free * wave).ravel()
        return x.clip(bounds.lower, bounds.upper) if bounds else x

    return Workload(flat, start, budget, bounds, shape=x0.shape, graph=graph)
