"""What ASE's optimizers move: a row for each of some atoms, and then any rows of a strain."""

from typing import Any

import numpy as np
from ase import Atoms
from ase.filters import Filter, StrainFilter, UnitCellFilter
from ase.optimize.optimize import OptimizableAtoms
from ase.stress import voigt_6_to_full_3x3_strain

from scalcg_xp._basics.arrays import Array


class Coordinates:
    def __init__(self, target: Any) -> None:
        """`target` is an `Atoms`, or one of ASE's filters."""
        if type(target) is OptimizableAtoms:  # as ASE's basin hopping passes it
            target = target.atoms
        if not isinstance(target, Atoms | Filter):
            raise TypeError(
                f"SCALCG relaxes Atoms or a filter of them, not {type(target).__name__}. The "
                "forces of a band or a dimer are not those of an energy: use ase.optimize.FIRE."
            )
        self.target, (self.atoms,) = target, target.iterimages()
        self.index = np.arange(len(self.atoms))  # the atom of each row
        self.per_strain = 1.0  # the change in the other rows for a strain of 1
        if isinstance(target, StrainFilter):
            self.index = self.index[:0]
        elif isinstance(target, UnitCellFilter):
            self.per_strain = getattr(target, "exp_cell_factor", target.cell_factor)
        elif isinstance(target, Filter):
            self.index = self.index[target.index]

    def gradient(self) -> Array:
        return -np.asarray(self.target.get_forces(), float)

    def free(self) -> Array:
        """Whether each coordinate of each atom can move: a constraint leaves it some force."""
        forces = np.random.default_rng(0).uniform(1, 2, (len(self.atoms), 3))
        for constraint in self.atoms.constraints:
            constraint.adjust_forces(self.atoms, forces)
        is_free = np.zeros(forces.shape, bool)
        is_free[self.index] = forces[self.index] != 0
        return is_free

    def length(self, step: Array) -> float:
        """The most that it moves an atom or a vector of the cell, to first order in any strain."""
        moves, rest = np.split(step, [len(self.index)])
        if len(rest):
            strain = (
                rest.T if len(rest) == 3 else voigt_6_to_full_3x3_strain(rest.ravel()) - np.eye(3)
            )
            own, moves = moves, np.vstack([self.atoms.positions, self.atoms.cell]) @ strain
            moves /= self.per_strain
            moves[self.index] += own
        return float(np.linalg.norm(moves, axis=1).max())
