"""Fields on random triangulations. Their nodes are sorted, so they look a little like grids."""

from typing import Any

import numpy as np

from gpu_bench.workloads.applications import Application


def _triangulation(nodes: int) -> tuple[Any, Any, Any, Any]:
    """The points, in strips; the triangles' centres and areas; and the map to a field's slopes."""
    from scipy import sparse
    from scipy.spatial import Delaunay
    from scipy.stats.qmc import Halton

    points = Halton(2, seed=0).random(nodes)
    points = points[np.lexsort((points[:, 1], np.floor(30 * points[:, 0])))]
    cells = Delaunay(points).simplices
    sides = points[cells[:, 1:]] - points[cells[:, :1]]
    areas = abs(np.linalg.det(sides)) / 2
    is_sound = areas > 0.05 * (sides**2).sum(axis=2).max(axis=1)  # unlike slivers along the rim
    cells, slopes = cells[is_sound], np.linalg.inv(sides[is_sound]) @ [[-1, 1, 0], [-1, 0, 1]]
    places = np.arange(slopes.size) // 3, np.repeat(cells, 2, axis=0).ravel()
    operator = sparse.csr_array((slopes.ravel(), places), (2 * len(cells), nodes))
    return points, points[cells].mean(axis=1), areas[is_sound], operator


def heat(nodes: int = 3000) -> Any:
    """A plate with an inclusion that conducts a hundred times better, and one cold side."""
    points, centres, areas, slopes = _triangulation(nodes)
    weights = np.repeat(areas * np.where(np.hypot(*(centres - 0.6).T) < 0.25, 100, 1), 2)
    is_free = points[:, 0] > 0.03

    def objective(u: Any) -> tuple[Any, Any]:
        g = slopes.T @ (weights * (slopes @ u)) + (u - 1) / nodes
        return u @ (g - 1 / nodes) / 2, is_free * g

    return objective, np.zeros(nodes)


def film(nodes: int = 3000) -> Any:
    """The least area over a wavy rim."""
    points, _, areas, slopes = _triangulation(nodes)
    is_free = abs(points - 0.5).max(axis=1) < 0.47

    def objective(u: Any) -> tuple[Any, Any]:
        tilts = (slopes @ u).reshape(-1, 2)
        stretch = np.sqrt(1 + (tilts**2).sum(axis=1))
        return areas @ stretch, is_free * (slopes.T @ (tilts.T * areas / stretch).T.ravel())

    return objective, 0.2 * np.sin(6 * points[:, 0]) + 0.2 * np.cos(5 * points[:, 1])


MESHES: dict[str, Application] = {"heat, with jumps": heat, "a soap film": film}
