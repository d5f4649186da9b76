"""Rows of two or three coordinates: elastic bodies, a sheet, a surface and a crystal."""

from typing import Any

import numpy as np

from gpu_bench.workloads.atoms import stillinger_weber
from gpu_bench.workloads.field import Workload
from gpu_bench.workloads.graphs.meshes import Elements, scattered, workload


def cantilever(nodes: int = 6000) -> Workload:
    """A clamped steel beam with a rubber pad, pulled down at its tip. In m and Pa."""
    from skfem import Basis, BilinearForm, ElementTriP1, ElementVector
    from skfem.helpers import ddot, div, sym_grad

    def form(u: Any, v: Any, w: Any) -> Any:
        modulus = np.where(np.hypot(w.x[0] - 2, w.x[1] - 0.5) < 0.3, 1e8, 8e10)
        return modulus * (2 * ddot(sym_grad(u), sym_grad(v)) + 1.5 * div(u) * div(v))

    mesh = scattered(nodes, (4, 1))
    matrix = BilinearForm(form).assemble(Basis(mesh, ElementVector(ElementTriP1())))
    load = np.outer(mesh.p[0] == 4, [0, -1e5]).ravel()

    def objective(u: Any) -> tuple[float, Any]:
        g = matrix @ u.ravel() - load
        return u.ravel() @ (g - load) / 2, g.reshape(u.shape)

    return workload(objective, 0 * mesh.p.T, mesh.t, mesh.p.T, 1e-6, 8000, mesh.p[0] > 0)


def rubber() -> Workload:
    """A bar of stable neo-Hookean tetrahedra that sags under its weight."""
    from skfem import MeshTet

    sides = np.linspace(0, 4, 33), *[np.linspace(0, 1, 9)] * 2
    box = MeshTet.init_tensor(*sides)
    moves = np.random.default_rng(0).uniform(-0.025, 0.025, box.p.shape) * (box.p[0] > 0)
    mesh = Elements.of(MeshTet(box.p + moves, box.t))
    load = np.outer(mesh.masses, [0, 0, -0.02])

    def density(f: Any) -> tuple[Any, Any]:
        cofactors = np.cross(f[:, [1, 2, 0]], f[:, [2, 0, 1]])
        excess = np.einsum("ca,ca->c", f[:, 0], cofactors[:, 0]) - 1.1
        values = np.einsum("cab,cab->c", f, f) / 2 + 5 * excess**2
        return values, f + 10 * excess[:, None, None] * cofactors

    def objective(x: Any) -> tuple[float, Any]:
        f, g = mesh.integral(density, x)
        return f - np.vdot(load, x), g - load

    return workload(objective, mesh.points, mesh.cells, mesh.points, 1e-3, 4000, box.p[0] > 0)


def differences(edges: Any, rows: int) -> tuple[Any, Any]:
    """The sparse matrix from rows to the differences along the edges (2, E), and its transpose."""
    from scipy import sparse

    places = np.tile(np.arange(edges.shape[1]), 2), edges.ravel()
    signs = np.repeat([1.0, -1.0], edges.shape[1])
    matrix = sparse.csr_array((signs, places), (edges.shape[1], rows))
    return matrix, matrix.T.tocsr()


def cloth(nodes: int = 3600) -> Workload:
    """A net of springs that hangs from two opposite sides."""
    mesh = scattered(nodes)
    x0, (gaps, sums) = np.pad(mesh.p.T, ((0, 0), (0, 1))), differences(mesh.facets, mesh.nvertices)
    rest, weight = 0.995 * np.linalg.norm(gaps @ x0, axis=1), np.array([0, 0, 0.5 / nodes])

    def objective(x: Any) -> tuple[float, Any]:
        spans = gaps @ x
        lengths = np.sqrt(np.einsum("ea,ea->e", spans, spans))
        strain = (lengths - rest).clip(0)  # a thread takes no thrust
        f = strain @ strain / 2 + np.sum(x @ weight)
        return f, sums @ (spans * (strain / lengths)[:, None]) + weight

    return workload(objective, x0, mesh.t, x0, 1e-3, 4000, mesh.p[0] % 1 > 0)


def surface() -> Workload:
    """Fairing the surface that marching cubes finds around scikit-image's inflated horse."""
    from scipy.ndimage import distance_transform_edt
    from skimage import data, measure

    depth = np.sqrt(8 * distance_transform_edt(~np.pad(data.horse(), 4, constant_values=True)))
    solid = depth[::3, ::3, None] > abs(np.arange(-24, 25))
    given, cells, *_ = measure.marching_cubes(solid, 0.5, allow_degenerate=False)
    given = given.astype(float)
    first, second = (differences(cells.T[[k, 0]], len(given)) for k in (1, 2))

    def objective(x: Any) -> tuple[float, Any]:
        a, b, moves = first[0] @ x, second[0] @ x, x - given
        normals = np.cross(a, b)
        areas = np.sqrt(np.einsum("ca,ca->c", normals, normals) + 0.01)
        normals /= areas[:, None]
        g = first[1] @ (np.cross(b, normals) + 0.1 * a)
        g += second[1] @ (np.cross(normals, a) + 0.1 * b)
        f = areas.sum() + 0.05 * (np.vdot(a, a) + np.vdot(b, b)) + 0.01 * np.vdot(moves, moves)
        return f, g + 0.02 * moves

    return workload(objective, given, cells, given, 0.05, 2000)


def of_atoms(atoms: Any, cutoff: float, spread: float, budget: int) -> Workload:
    """In eV and Å. Its starts are rattled."""
    from ase.neighborlist import neighbor_list

    ideal, edges = atoms.get_positions(), np.array(neighbor_list("ij", atoms, cutoff))

    def objective(x: Any) -> tuple[float, Any]:
        atoms.set_positions(x.reshape(-1, 3))
        forces = atoms.get_forces()
        return atoms.get_potential_energy(), -forces.ravel()

    def start(seed: int) -> Any:
        return (ideal + np.random.default_rng(seed).normal(0, spread, ideal.shape)).ravel()

    return Workload(objective, start, budget, shape=ideal.shape, graph=edges)


def crystal() -> Workload:
    """A bar of silicon with a notch, stretched by 3% between held ends."""
    from ase.build import bulk
    from ase.constraints import FixAtoms

    atoms = bulk("Si", cubic=True).repeat((20, 5, 1))
    x, y, _ = atoms.positions.T
    del atoms[(abs(x - 54) < 4) & (y < 9)]
    atoms.pbc = False, False, True
    atoms.positions[:, 0] *= 1.03
    atoms.center(vacuum=5, axis=(0, 1))
    x = atoms.positions[:, 0]
    atoms.constraints = FixAtoms(mask=abs(x - x.mean()) > np.ptp(x) / 2 - 4)
    atoms.calc = stillinger_weber()
    return of_atoms(atoms, 3.0, 0.02, 1000)
