"""Where it ends and after how many calls, against ASE's LBFGS."""

import numpy as np
import pytest
from ase import constraints, filters
from ase.build import bulk
from ase.calculators.lj import LennardJones
from ase.cluster import Icosahedron
from ase.optimize import LBFGS
from scipy.spatial.transform import Rotation

from scalcg_xp._atoms.coordinates import AtomicCoordinates
from scalcg_xp._atoms.springs import Geometry, Springs
from scalcg_xp.ase import SCALCG
from tests.atoms.systems import alloy, fmax, rattled, relaxed, slab, water


def agree(build, share, tolerance=1e-3):
    """Returns both relaxed."""
    ours, theirs = build(), build()
    energy, calls = relaxed(ours, SCALCG, tolerance)
    expected, their_calls = relaxed(theirs, LBFGS, tolerance)
    assert energy == pytest.approx(expected, abs=2e-4)
    assert calls <= share * their_calls
    return ours, theirs


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("build", "share"), [(slab, 0.35), (alloy, 0.5), (water, 1.0)])
def test_it_needs_a_share_of_the_calls(build, share, seed):
    agree(lambda: build(seed), share)


FILTERS = {
    "frechet": filters.FrechetCellFilter,
    "pressure": lambda a: filters.FrechetCellFilter(a, exp_cell_factor=1.0, scalar_pressure=0.05),
    "mask": lambda a: filters.UnitCellFilter(a, mask=[1, 1, 0, 0, 0, 0]),
    "hydrostatic": lambda a: filters.UnitCellFilter(a, hydrostatic_strain=True),
    "volume": lambda a: filters.FrechetCellFilter(a, constant_volume=True),
    "strain": filters.StrainFilter,
    "some atoms": lambda a: filters.Filter(a, indices=[9, 2, 3, 7, 11]),
}


@pytest.mark.parametrize("name", FILTERS)
def test_filters(name):
    ours, theirs = agree(lambda: FILTERS[name](alloy()), 1.5 if name == "strain" else 0.7)
    assert ours.atoms.cell.cellpar() == pytest.approx(theirs.atoms.cell.cellpar(), rel=1e-3)


def test_a_cell_of_one_atom():
    agree(lambda: filters.FrechetCellFilter(rattled(bulk("Cu", a=3.9), 0)), 1.5)


CONSTRAINTS = {
    "cartesian": lambda: constraints.FixCartesian(range(8), mask=(True, False, True)),
    "plane": lambda: constraints.FixedPlane(range(6), (1, 2, 3)),
    "line": lambda: constraints.FixedLine(range(6), (1, 2, 3)),
    "bonds": lambda: constraints.FixBondLengths([(0, 1), (1, 2), (4, 7)]),
    "centre": constraints.FixCom,
    "spring": lambda: constraints.Hookean(0, 1, k=5.0, rt=2.4),
    "pull": lambda: constraints.ExternalForce(0, 1, 0.5),
    "angle": lambda: constraints.FixInternals(angles_deg=[[None, [0, 1, 2]]]),
}


@pytest.mark.parametrize("name", CONSTRAINTS)
def test_constraints(name):
    def build():
        atoms = rattled(Icosahedron("Cu", 2), 0)
        atoms.constraints = CONSTRAINTS[name]()
        return atoms

    ours, theirs = agree(build, 1.0)
    assert ours.get_all_distances() == pytest.approx(theirs.get_all_distances(), abs=0.01)


def test_fixed_atoms_do_not_move():
    atoms = slab()
    before = atoms.positions[:6].copy()
    relaxed(atoms)
    assert (atoms.positions[:6] == before).all()


@pytest.mark.parametrize(("sigma", "epsilon"), [(1.0, 1.0), (3.4, 0.0104), (9.0, 300.0)])
def test_a_model_with_its_own_units(sigma, epsilon):
    atoms = Icosahedron("Ar", 3, latticeconstant=1.6 * sigma)
    atoms.rattle(0.03 * sigma, seed=0)
    atoms.calc = LennardJones(sigma=sigma, epsilon=epsilon, rc=99 * sigma)
    assert SCALCG(atoms, logfile=None).run(1e-3 * epsilon / sigma, steps=35)
    assert atoms.get_potential_energy() / epsilon == pytest.approx(-279.248470, abs=1e-4)


def test_atoms_that_start_far_from_their_minimum():
    for seed in range(3):
        relaxed(rattled(Icosahedron("Cu", 2), seed, 0.7))


def coarse(results, atoms, random):
    results["energy"] = results["free_energy"] = float(np.float32(results["energy"] - 3e6))
    results["forces"] = results["forces"].astype(np.float32)


def noisy(results, atoms, random):
    results["energy"] += random.normal(0, 0.01)
    results["forces"] = results["forces"] + random.normal(0, 0.002, (len(atoms), 3))


def twisted(results, atoms, random):
    results["forces"] = 0.8 * Rotation.from_rotvec([0.1, 0.1, 0.1]).apply(results["forces"])


def without_energy(results, atoms, random):
    results["energy"] = results["free_energy"] = np.nan


def forces_only(results, atoms, random):
    del results["energy"], results["free_energy"]
    atoms.calc.implemented_properties = ["forces"]


def failing(results, atoms, random):
    if atoms.calc.calls % 4 == 0:
        results["forces"] = results["forces"] * np.nan


@pytest.mark.parametrize("spoil", [coarse, noisy, twisted, without_energy, forces_only, failing])
def test_imperfect_calculators(spoil):
    energy, _ = relaxed(slab())
    for seed in range(4):
        atoms, random = slab(seed), np.random.default_rng(seed)
        atoms.calc.spoil = lambda results, atoms, random=random: spoil(results, atoms, random)
        assert SCALCG(atoms, logfile=None).run(fmax=0.01, steps=40)
        assert atoms.calc.calls < 40
        atoms.calc = type(atoms.calc)()
        assert atoms.get_potential_energy() == pytest.approx(energy, abs=2e-3)
        assert fmax(atoms) < 0.02


@pytest.mark.parametrize(("good_calls", "message"), [(0, "overlap"), (3, "however short")])
def test_forces_that_stay_nan(good_calls, message):
    atoms = slab()
    atoms.calc.spoil = lambda results, a: (
        a.calc.calls > good_calls and results["forces"].fill(np.nan)
    )
    with pytest.raises(FloatingPointError, match=message):
        SCALCG(atoms, logfile=None).run(1e-3)
    assert np.isfinite(atoms.positions).all()


def test_the_springs_are_definite_and_turn_with_the_atoms():
    def inverse(atoms):
        springs = Springs(AtomicCoordinates(atoms), Geometry(atoms.positions, np.array(atoms.cell)))
        return np.array([springs(g.reshape(-1, 3)).ravel() for g in np.eye(3 * len(atoms))])

    atoms, turn = alloy(), Rotation.from_rotvec([0.3, -1, 2]).as_matrix()
    before, each = inverse(atoms), np.kron(np.eye(len(atoms)), turn)
    assert before == pytest.approx(before.T, abs=1e-5)
    assert np.linalg.eigvalsh(before).min() > 0
    atoms.positions[3] += 2 * atoms.cell[0] - atoms.cell[2]  # to one of its images
    atoms.positions, atoms.cell = atoms.positions @ turn.T, atoms.cell @ turn.T
    assert inverse(atoms) == pytest.approx(each @ before @ each.T, abs=1e-5)
