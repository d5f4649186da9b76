"""Problems on graphs in which another path may end in another minimum."""

from typing import Any

import numpy as np

from gpu_bench.workloads.field import Workload
from gpu_bench.workloads.graphs.meshes import Elements, scattered
from gpu_bench.workloads.graphs.solids import differences, of_atoms


def _from_noise(objective: Any, shape: tuple[int, int], graph: Any, budget: int) -> Workload:
    def flat(x: Any) -> tuple[float, Any]:
        f, g = objective(x.reshape(shape))
        return float(f), g.ravel()

    def start(seed: int) -> Any:
        return np.random.default_rng(seed).normal(size=shape).ravel()

    return Workload(flat, start, budget, shape=shape, graph=graph)


def vortices(nodes: int = 2500) -> Workload:
    """A superconductor in a magnetic field, by Ginzburg and Landau."""
    mesh = scattered(nodes, (25, 25))
    (i, j), masses = mesh.facets, Elements.of(mesh).masses
    a, b = mesh.p[:, i], mesh.p[:, j]
    twists = np.exp(0.15j * (a[0] * b[1] - a[1] * b[0]))
    gaps = differences(mesh.facets, mesh.nvertices)[0]
    gaps = gaps.maximum(0) + gaps.minimum(0).multiply(twists[:, None])
    sums = gaps.conj().T.tocsr()

    def objective(x: Any) -> tuple[float, Any]:
        psi = x[:, 0] + 1j * x[:, 1]
        jumps, excess = gaps @ psi, abs(psi) ** 2 - 1
        g = 1.2 * (sums @ jumps) + 2 * masses * excess * psi
        f = 0.6 * np.vdot(jumps, jumps).real + masses @ excess**2 / 2
        return f, np.stack([g.real, g.imag], axis=1)

    return _from_noise(objective, (mesh.nvertices, 2), mesh.t, 2000)


def glass() -> Workload:
    """147 atoms of copper and gold under ASE's EMT potential, shaken out of their sites."""
    from ase.calculators.emt import EMT
    from ase.cluster import Icosahedron

    atoms = Icosahedron("Cu", 4, latticeconstant=3.75)
    atoms.numbers[np.random.default_rng(0).random(len(atoms)) < 0.4] = 79
    atoms.calc = EMT()
    return of_atoms(atoms, 3.3, 0.45, 400)


def layout(nodes: int = 400) -> Workload:
    """Drawing a mesh from a random start, with springs to near and far neighbours."""
    from scipy.sparse.csgraph import shortest_path

    mesh = scattered(nodes)
    sums = differences(mesh.facets, mesh.nvertices)[1]
    hops = np.triu(shortest_path(abs(sums @ sums.T), unweighted=True))
    pairs = np.array(np.nonzero((hops > 0) & (hops <= 3)))
    rest, (gaps, sums) = hops[*pairs], differences(pairs, mesh.nvertices)

    def objective(x: Any) -> tuple[float, Any]:
        spans = gaps @ x
        lengths = np.sqrt(np.einsum("ea,ea->e", spans, spans))
        strain = lengths / rest - 1
        return strain @ strain / 2, sums @ (spans * (strain / rest / lengths)[:, None])

    return _from_noise(objective, (mesh.nvertices, 2), mesh.t, 2000)
