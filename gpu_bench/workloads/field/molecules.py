"""Relaxing atoms and molecules, in the units of their libraries."""

from collections.abc import Callable
from importlib import resources
from typing import Any

import numpy as np

from gpu_bench.peers.field_optimizers import ase_lbfgs, openmm_minimizer
from gpu_bench.workloads.field.workload import Workload


def _springs(x: Any, bond: float, stiffness: float) -> Callable[[Any], Any]:
    """The inverse Hessian of springs between nearby atoms, which weaken with their length."""
    from scipy import sparse, spatial
    from scipy.sparse.linalg import splu

    points = x.reshape(-1, 3)
    pairs = spatial.KDTree(points).query_pairs(2.2 * bond, output_type="ndarray")
    gaps = points[pairs[:, 0]] - points[pairs[:, 1]]
    lengths = np.linalg.norm(gaps, axis=1, keepdims=True)
    along = np.exp(1.5 * (1 - lengths / bond)) * gaps / lengths
    columns = (3 * pairs[:, :, None] + np.arange(3)).ravel()
    stretch = sparse.csr_array(
        (np.hstack([along, -along]).ravel(), columns, np.arange(0, columns.size + 1, 6))
    )
    hessian = stiffness * (stretch.T @ stretch + 0.02 * sparse.eye_array(x.size))
    solve: Callable[[Any], Any] = splu(hessian.tocsc()).solve
    return solve


def nanoparticle() -> Workload:
    """147 atoms of copper and gold, mixed at random, under ASE's EMT potential. In eV and Å."""
    from ase.calculators.emt import EMT
    from ase.cluster import Icosahedron

    atoms = Icosahedron("Cu", 4, latticeconstant=3.75)
    atoms.numbers[np.random.default_rng(0).random(len(atoms)) < 0.3] = 79
    atoms.calc, ideal = EMT(), atoms.get_positions().ravel()

    def objective(x: Any) -> tuple[float, Any]:
        atoms.positions = x.reshape(-1, 3)
        return atoms.get_potential_energy(), -atoms.get_forces().ravel()

    def start(seed: int) -> Any:
        return ideal + 0.1 * np.random.default_rng(seed).normal(size=ideal.size)

    return Workload(
        objective, start, 200, None, ase_lbfgs(), _springs(ideal, 2.6, 2.0), shape=(147, 3)
    )


def protein() -> Workload:
    """The villin headpiece of OpenMM's test.pdb, in vacuum, under Amber 14. In kJ/mol and nm."""
    import openmm
    from openmm import app, unit

    structure = app.PDBFile(str(resources.files("openmm.app") / "data" / "test.pdb"))
    model = app.Modeller(structure.topology, structure.positions)
    model.delete([r for r in model.topology.residues() if r.name.upper() in ("HOH", "CL", "NA")])
    system = app.ForceField("amber14-all.xml").createSystem(model.topology)
    platform = openmm.Platform.getPlatformByName("Reference")  # the one in float64
    context = openmm.Context(system, openmm.VerletIntegrator(0.001), platform)
    given = np.ravel(model.positions.value_in_unit(unit.nanometer))

    def objective(x: Any) -> tuple[float, Any]:
        context.setPositions(x.reshape(-1, 3))
        state = context.getState(getEnergy=True, getForces=True)
        f, forces = state.getPotentialEnergy(), state.getForces(asNumpy=True)
        return f / f.unit, -np.ravel(forces.value_in_unit(forces.unit))

    def start(seed: int) -> Any:
        return given + 0.002 * np.random.default_rng(seed).normal(size=given.size)

    return Workload(objective, start, 400, None, openmm_minimizer())
