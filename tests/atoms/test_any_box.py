"""Neither the box, nor where the atoms lie in it, nor a net force changes a relaxation."""

import tracemalloc

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule
from ase.cluster import Icosahedron
from ase.filters import FrechetCellFilter, UnitCellFilter
from ase.neighborlist import neighbor_list

from scalcg_xp._atoms.neighbours import neighbours
from scalcg_xp.ase import SCALCG
from tests.atoms.systems import alloy, rattled, relaxed


@pytest.mark.parametrize("seed", range(16))
def test_the_neighbours_are_those_that_ase_finds(seed):
    random = np.random.default_rng(seed)
    cell = np.diag(random.uniform(2, 9, 3)) + np.tril(random.uniform(-6, 6, (3, 3)), -1)
    pbc = np.array([seed >> k & 1 for k in range(3)], bool)
    atoms = Atoms("H20", random.uniform(-1, 2, (20, 3)) @ cell, cell=cell, pbc=pbc)
    radii = random.uniform(1, 2.5, 20)
    found, expected = (
        neighbours(atoms.positions, cell, pbc, radii),
        neighbor_list("ijD", atoms, radii),
    )

    def in_order(*columns):
        table = np.column_stack(columns)
        return table[np.lexsort(table.round(6).T)]

    assert in_order(*found[:3]) == pytest.approx(in_order(*expected))


def peak_of_a_step(atoms):
    """In bytes for each atom. The forces are given, so that only the optimizer's work counts."""
    atoms.get_forces = lambda *_, **__: np.cos(atoms.positions)
    tracemalloc.start()
    try:
        SCALCG(atoms, logfile=None).step()
        return tracemalloc.get_traced_memory()[1] / len(atoms)
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("case", ["empty box", "far atom", "rod", "ten times the atoms"])
def test_memory_follows_the_atoms(case):
    atoms = Icosahedron("Cu", 8 if case == "ten times the atoms" else 4)
    if case == "empty box":
        atoms.cell, atoms.pbc = [400] * 3, True
    elif case == "far atom":
        atoms += Atoms("Cu", [[1000, 1000, 1000]])
    elif case == "rod":
        atoms = bulk("Cu", cubic=True).repeat((3, 3, 4))
        atoms.cell, atoms.pbc = [0, 0, atoms.cell[2, 2]], [False, False, True]
        atoms.positions -= atoms.positions.mean(axis=0)
    assert peak_of_a_step(atoms) < 3 * peak_of_a_step(Icosahedron("Cu", 4))


@pytest.mark.parametrize("kind", [FrechetCellFilter, UnitCellFilter])
@pytest.mark.parametrize("seed", range(4))
def test_atoms_that_lie_many_cells_away(seed, kind):
    wrapped, far = alloy(seed), alloy(seed)
    far.positions += np.random.default_rng(seed).integers(-30, 30, (len(far), 3)) @ far.cell
    (energy, calls), (far_energy, far_calls) = relaxed(kind(wrapped)), relaxed(kind(far))
    assert far_energy == pytest.approx(energy, abs=1e-4)
    assert far_calls <= calls + 2


@pytest.mark.parametrize("name", ["H2O", "CH3CH2OH", "C6H6"])
@pytest.mark.parametrize("seed", range(4))
def test_a_net_force_does_not_carry_a_molecule_away(name, seed):
    bias = np.random.default_rng(seed).normal(size=3)
    bias *= 0.01 / np.linalg.norm(bias)
    atoms = rattled(molecule(name), seed)
    atoms.calc.spoil = lambda results, _: results.update(forces=results["forces"] + bias)
    start = atoms.positions.mean(axis=0)
    _, calls = relaxed(atoms, tolerance=0.05)
    assert np.linalg.norm(atoms.positions.mean(axis=0) - start) < 0.1
    assert calls < 150


@pytest.mark.parametrize("seed", range(4))
def test_an_outside_field_does_move_it(seed):
    def in_a_trap(results, atoms):
        results["forces"] = results["forces"] - 0.2 * (atoms.positions.mean(axis=0) - 2)

    atoms = rattled(molecule("H2O"), seed)
    atoms.calc.spoil = in_a_trap
    relaxed(atoms)
    assert atoms.positions.mean(axis=0) == pytest.approx(2, abs=0.01)
