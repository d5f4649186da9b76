"""Small systems for the tests of the optimizer for ASE."""

import numpy as np
from ase.build import add_adsorbate, bulk, fcc111, molecule
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms

from scalcg_xp.ase import SCALCG


class Counted(EMT):
    """`spoil` may change its results."""

    def __init__(self, spoil=None):
        super().__init__()
        self.calls, self.spoil = 0, spoil

    def calculate(self, atoms, properties, changes):
        self.calls += 1
        super().calculate(atoms, properties, changes)
        if self.spoil:
            self.spoil(self.results, atoms)


def rattled(atoms, seed, spread=0.06):
    atoms.rattle(spread, seed=seed)
    atoms.calc = Counted()
    return atoms


def slab(seed=0):
    atoms = fcc111("Cu", (2, 3, 5), vacuum=6.0)
    add_adsorbate(atoms, "Au", 2.2, "fcc")
    atoms.constraints = FixAtoms(mask=atoms.get_tags() == 5)
    return rattled(atoms, seed)


def alloy(seed=0):
    atoms = bulk("Cu", a=3.9, cubic=True).repeat((2, 2, 1))
    atoms.symbols[::3] = "Au"
    return rattled(atoms, seed)


def water(seed=0):
    return rattled(molecule("H2O"), seed)


def fmax(target):
    return np.linalg.norm(target.get_forces(), axis=1).max()


def relaxed(target, optimizer=SCALCG, tolerance=1e-3):
    """The energy and the calls."""
    assert optimizer(target, logfile=None).run(fmax=tolerance, steps=400)
    assert fmax(target) < tolerance
    return target.get_potential_energy(), target.calc.calls
