"""Atoms to relax with ASE: under its EMT, matscipy's covalent potentials, and tblite's GFN2-xTB."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class System(NamedTuple):
    atoms: Any
    calculator: Callable[[], Any]
    spread: float = 0.05  # of the random displacements at a start, in Å
    has_free_cell: bool = False

    def start(self, seed: int) -> Any:
        """What an optimizer takes, with a calculator of its own."""
        from ase.filters import FrechetCellFilter

        atoms = self.atoms.copy()
        atoms.rattle(self.spread, seed=seed)
        atoms.calc = self.calculator()
        return FrechetCellFilter(atoms) if self.has_free_cell else atoms


def _emt() -> Any:
    from ase.calculators.emt import EMT

    return EMT()


def stillinger_weber() -> Any:
    """For silicon."""
    from matscipy.calculators.manybody import Manybody, StillingerWeber
    from matscipy.calculators.manybody.explicit_forms import stillinger_weber as forms

    return Manybody(**StillingerWeber(forms.Stillinger_Weber_PRB_31_5262_Si))


def _tersoff() -> Any:
    """For silicon and carbon."""
    from matscipy.calculators.manybody import Manybody, TersoffBrenner
    from matscipy.calculators.manybody.explicit_forms import tersoff_brenner as forms

    return Manybody(**TersoffBrenner(forms.Tersoff_PRB_39_5566_Si_C))


def _xtb() -> Any:
    from tblite.ase import TBLite

    return TBLite(method="GFN2-xTB", verbosity=0)


def _molecule(name: str) -> Callable[[], System]:
    def build() -> System:
        from ase.build import molecule
        from ase.collections import s22

        atoms = s22[name] if s22.has(name) else molecule(name)
        atoms.center(vacuum=8.0)  # PreconLBFGS needs a cell
        return System(atoms, _xtb)

    return build


def cluster() -> System:
    """An icosahedron with a core of platinum and a shell of silver."""
    from ase.cluster import Icosahedron

    atoms = Icosahedron("Ag", 4)
    atoms.symbols[atoms.get_tags() < 4] = "Pt"
    atoms.center(vacuum=8.0)  # PreconLBFGS needs a cell
    return System(atoms, _emt)


def slab() -> System:
    """Two CO molecules on copper, whose lowest layer is held."""
    from ase.build import add_adsorbate, fcc111, molecule
    from ase.constraints import FixAtoms

    atoms = fcc111("Cu", (4, 4, 7), vacuum=8.0)
    for offset in (0, 0), (2, 2):
        add_adsorbate(atoms, molecule("CO"), 1.8, "fcc", offset, mol_index=1)
    atoms.constraints = FixAtoms(mask=atoms.get_tags() == 7)
    return System(atoms, _emt)


def vacancy() -> System:
    """In a long cell of aluminium."""
    from ase.build import bulk

    return System(bulk("Al", cubic=True).repeat((3, 3, 6))[1:], _emt)


def alloy() -> System:
    """Of five metals, with a free cell."""
    from ase.build import bulk

    atoms = bulk("Cu", a=3.8, cubic=True).repeat(3)
    atoms.symbols = np.random.default_rng(0).choice(["Ni", "Cu", "Pd", "Ag", "Au"], len(atoms))
    return System(atoms, _emt, has_free_cell=True)


def silicon() -> System:
    """With a vacancy."""
    from ase.build import bulk

    return System(bulk("Si", cubic=True).repeat(3)[1:], stillinger_weber)


def strained() -> System:
    """A bar of silicon, stretched and sheared, with a free cell."""
    from ase.build import bulk

    atoms = bulk("Si", cubic=True).repeat((2, 2, 6))
    atoms.set_cell(atoms.cell @ [[1.03, 0.02, 0], [0.02, 1, 0], [0, 0, 0.98]], scale_atoms=True)
    return System(atoms, stillinger_weber, has_free_cell=True)


def carbide() -> System:
    """Silicon carbide in which some atoms are of the wrong element."""
    from ase.build import bulk

    atoms = bulk("SiC", "zincblende", a=4.32, cubic=True).repeat(3)
    wrong = np.random.default_rng(0).choice(len(atoms), 12, replace=False)
    atoms.numbers[wrong] = 20 - atoms.numbers[wrong]
    return System(atoms, _tersoff)


def nanotube() -> System:
    from ase.build import nanotube

    return System(nanotube(5, 5, length=8, vacuum=6.0), _tersoff)


MOLECULES = {
    "water": _molecule("H2O"),
    "ethanol": _molecule("CH3CH2OH"),
    "acetamide": _molecule("CH3CONH2"),
    "pyridine": _molecule("C5H5N"),
    "base-pair": _molecule("Adenine-thymine_Watson-Crick_complex"),
}
SYSTEMS = MOLECULES | {
    build.__name__: build
    for build in (cluster, slab, vacancy, alloy, silicon, strained, carbide, nanotube)
}
