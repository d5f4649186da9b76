"""Scalar fields on unstructured and adaptive meshes."""

from typing import Any

import numpy as np

from gpu_bench.workloads.field import Workload
from gpu_bench.workloads.graphs.meshes import Elements, graded, scattered, workload
from scalcg_xp import Bounds


def jumps_system(nodes: int) -> tuple[Any, Any, Elements]:
    """The matrix and the load of a plate with a cold rim, and discs that conduct 1e4 times more."""
    from scipy import sparse

    mesh = Elements.of(scattered(nodes))
    discs = np.array([[0.25, 0.3], [0.7, 0.25], [0.5, 0.55], [0.2, 0.75], [0.78, 0.75]])
    is_inside = np.any([np.hypot(*(mesh.centres - disc).T) < 0.12 for disc in discs], axis=0)
    weights = sparse.diags_array(np.repeat(mesh.volumes * np.where(is_inside, 1e4, 1), 2))
    return (mesh.sums @ weights @ mesh.slopes).tocsr(), mesh.masses, mesh


def minimum(matrix: Any, load: Any, mesh: Elements) -> float:
    """By PyAMG's classical multigrid, which is given the matrix."""
    import pyamg

    own, load = matrix[~mesh.is_rim][:, ~mesh.is_rim], load[~mesh.is_rim]
    u = pyamg.ruge_stuben_solver(own).solve(load, tol=1e-8, maxiter=200, accel="cg")
    return float(u @ (own @ u / 2 - load))


def jumps(nodes: int = 20000) -> Workload:
    return quadratic(*jumps_system(nodes))


def quadratic(matrix: Any, load: Any, mesh: Elements) -> Workload:
    def objective(u: Any) -> tuple[float, Any]:
        g = matrix @ u - load
        return u @ (g - load) / 2, g

    return workload(objective, 0 * load, mesh.cells, mesh.points, 1e-4, 20000, ~mesh.is_rim)


def _power_law(mesh: Elements, p: float, load: Any) -> Workload:
    def density(tilts: Any) -> tuple[Any, Any]:
        squares = np.einsum("ca,ca->c", tilts, tilts) + 1e-4
        weights = squares ** (p / 2 - 1)
        return weights * squares / p, weights[:, None] * tilts

    def objective(u: Any) -> tuple[float, Any]:
        f, g = mesh.integral(density, u)
        return f - load @ u, g - load

    return workload(objective, 0 * load, mesh.cells, mesh.points, 0.002, 4000, ~mesh.is_rim)


def p_laplacian(nodes: int = 15000) -> Workload:
    """p = 3 on an L, refined toward its inner corner."""
    from skfem import MeshTri

    mesh = Elements.of(graded(MeshTri.init_lshaped().refined(3), 0.0, nodes))
    return _power_law(mesh, 3.0, mesh.masses)


def ball() -> Workload:
    """A fluid that thins under shear, p = 1.5, on tetrahedra."""
    from skfem import MeshTet

    mesh = Elements.of(MeshTet.init_ball(4))
    return _power_law(mesh, 1.5, mesh.masses * (4 + 4 * mesh.points[:, 0]))


def corner(nodes: int = 8000) -> Workload:
    """The Poisson-Boltzmann equation in a cube without one octant, refined toward that corner."""
    from skfem import MeshTet

    cube = MeshTet.init_tensor(*[np.linspace(-1, 1, 5)] * 3)
    rest = cube.remove_elements(cube.elements_satisfying(lambda x: (x > 0).all(axis=0)))
    mesh = Elements.of(graded(rest, 0.0, nodes))
    load = mesh.masses * 30 * np.exp(-4 * ((mesh.points + 0.3) ** 2).sum(axis=1))

    def objective(u: Any) -> tuple[float, Any]:
        f, g = mesh.integral(lambda tilts: (np.einsum("ca,ca->c", tilts, tilts) / 2, tilts), u)
        return f + mesh.masses @ np.cosh(u) - load @ u, g + mesh.masses * np.sinh(u) - load

    is_free = ~(mesh.is_rim & (mesh.points >= 0).all(axis=1))
    return workload(objective, 0 * load, mesh.cells, mesh.points, 0.02, 4000, is_free)


def obstacle(nodes: int = 20000) -> Workload:
    """A soap film that sags onto two domes."""
    mesh = Elements.of(scattered(nodes))
    domes = [0.02 - 3 * ((mesh.points - top) ** 2).sum(axis=1) for top in ([0.3, 0.4], [0.7, 0.6])]
    floor, load = np.max(domes, axis=0), -2 * mesh.masses

    def density(tilts: Any) -> tuple[Any, Any]:
        stretch = np.sqrt(1 + np.einsum("ca,ca->c", tilts, tilts))
        return stretch, tilts / stretch[:, None]

    def objective(u: Any) -> tuple[float, Any]:
        f, g = mesh.integral(density, u)
        return f - load @ u, g - load

    x0, bounds = floor.clip(0), Bounds(floor, None)
    return workload(objective, x0, mesh.cells, mesh.points, 5e-4, 4000, ~mesh.is_rim, bounds)


def terrain(nodes: int = 20000) -> Workload:
    """Heights in m from 200 soundings of Matplotlib's Jacksboro fault, with sharp ridges."""
    from matplotlib.cbook import get_sample_data
    from scipy.ndimage import map_coordinates

    mesh, heights = Elements.of(scattered(nodes)), get_sample_data("jacksboro_fault_dem.npz")
    heights = np.asarray(heights["elevation"], float)  # type: ignore[index]
    marks = np.random.default_rng(0).choice(len(mesh.points), 200, replace=False)
    seen = map_coordinates(heights, mesh.points[marks].T * 340)

    def density(tilts: Any) -> tuple[Any, Any]:
        lengths = np.sqrt(500**2 + np.einsum("ca,ca->c", tilts, tilts))
        return lengths, tilts / lengths[:, None]

    def objective(u: Any) -> tuple[float, Any]:
        (f, g), errors = mesh.integral(density, u), u[marks] - seen
        g[marks] += 2e-3 * errors
        return f + 1e-3 * errors @ errors, g

    x0 = np.full(len(mesh.points), seen.mean())
    return workload(objective, x0, mesh.cells, mesh.points, 5.0, 4000)
