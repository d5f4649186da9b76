"""What ASE's optimizers move: rows for atoms and for a strain, or any `Optimizable`'s vector."""

import math
from typing import Any, TypeAlias

import numpy as np
from ase import Atoms
from ase.filters import Filter, OptimizableFilter, StrainFilter, UnitCellFilter
from ase.optimize.optimize import OptimizableAtoms
from ase.stress import voigt_6_to_full_3x3_strain

from scalcg_xp._basics.arrays import Array

# The modules of bands and of dimers, whose forces are not those of an energy.
_WITHOUT_ENERGY = "ase.mep."
# An atom within this share of a cell outside it, as after rattling, still counts as inside.
_CELL_MARGIN = 0.1


Frame: TypeAlias = tuple[Array, Array]
"""The position and the gradient of an earlier evaluation."""


def coordinates_of(target: Any) -> "Coordinates":
    if type(target) is OptimizableAtoms:  # as ASE's basin hopping passes it
        target = target.atoms
    elif type(target) is OptimizableFilter:
        target = target.filterobj
    if any(kind.__module__.startswith(_WITHOUT_ENERGY) for kind in type(target).__mro__):
        raise TypeError(
            f"SCALCG cannot relax a {type(target).__name__}. The forces of a band or a dimer are "
            "not those of an energy: use ase.optimize.FIRE."
        )
    if isinstance(target, Atoms | Filter):
        return AtomicCoordinates(target)
    if not hasattr(target, "__ase_optimizable__"):
        raise TypeError(
            f"SCALCG relaxes Atoms, a filter or an Optimizable, not {type(target).__name__}."
        )
    return Coordinates(target)


class Coordinates:
    """Those of any `Optimizable`. Nothing is known of what they mean."""

    numbers: Array = np.zeros(0, int)  # of the elements

    def __init__(self, target: Any) -> None:
        self._given = target
        self.target = target if isinstance(target, Atoms | Filter) else target.__ase_optimizable__()
        self._has_rows = not hasattr(self.target, "get_x")  # as every `Optimizable` had in ASE 3.24

    def is_like(self, other: "Coordinates") -> bool:
        """Whether they are of the same object, and that still has the same elements."""
        return self._given is other._given and np.array_equal(self.numbers, other.numbers)

    def position(self) -> Array:
        return np.array(self.target.get_positions() if self._has_rows else self.target.get_x())

    def move_to(self, position: Array) -> None:
        (self.target.set_positions if self._has_rows else self.target.set_x)(position)

    def gradient(self) -> Array:
        if self._has_rows:
            return -np.asarray(self.target.get_forces(), float)
        return np.array(self.target.get_gradient(), float)

    def length(self, step: Array) -> float:
        """What `maxstep` limits."""
        if self._has_rows:
            return float(np.linalg.norm(step, axis=1).max())
        return float(self.target.gradient_norm(step))

    def frames_of(self, images: Any) -> list[Frame]:
        """From `Atoms` that hold their forces, and whose positions are these coordinates."""
        shape = self.position().shape
        if any(image.positions.size != math.prod(shape) for image in images):
            raise ValueError("The trajectory has other coordinates than are being relaxed.")
        return [(a.positions.reshape(shape), -a.get_forces().reshape(shape)) for a in images]

    def rigid_part(self, gradient: Array) -> Array:
        """The part that pushes or turns the whole system, which no energy of its own can cause."""
        return np.zeros_like(gradient)


class AtomicCoordinates(Coordinates):
    """Those of `Atoms`, or of any nest of ASE's filters around them.

    Each row is one of the *full* rows, which are those of all atoms and then those of any strain.
    """

    def __init__(self, target: Any) -> None:
        super().__init__(target)
        (self.atoms,) = target.iterimages()
        self.numbers = self.atoms.get_atomic_numbers()
        self.per_strain = 1.0  # the change in a strain's rows for a strain of 1
        self._strain_rows = 0
        self._rows = self._full_rows(target)

    def _full_rows(self, target: Any) -> Array:
        count = len(self.atoms)
        if isinstance(target, StrainFilter):
            self._strain_rows = 2  # in Voigt's form
            return count + np.arange(2)
        if isinstance(target, UnitCellFilter):
            self.per_strain = getattr(target, "exp_cell_factor", target.cell_factor)
            self._strain_rows = 3
            return np.append(self._full_rows(target.atoms), count + np.arange(3))
        if isinstance(target, Filter):
            return self._full_rows(target.atoms)[target.index]
        return np.arange(count)

    def split(self, rows: Array) -> list[Array]:
        """A row for every atom, and the rows of the strain. Those that a filter hides are zero."""
        full = np.zeros((len(self.atoms) + self._strain_rows, 3))
        np.add.at(full, self._rows, rows)
        return np.split(full, [len(self.atoms)])

    def joined(self, of_atoms: Array, of_strain: Array) -> Array:
        """The rows that the filter shows."""
        return np.vstack([of_atoms, of_strain])[self._rows]

    def free(self) -> Array:
        """Whether each coordinate of each atom can move: a constraint leaves it some force."""
        forces = np.random.default_rng(0).uniform(1, 2, (len(self.atoms), 3))
        is_shown, _ = self.split(np.ones((len(self._rows), 3)))
        return (self._constrained(forces) != 0) & (is_shown > 0)

    def _constrained(self, forces: Array) -> Array:
        forces = forces.copy()
        for constraint in self.atoms.constraints:
            constraint.adjust_forces(self.atoms, forces)
        return forces

    def length(self, step: Array) -> float:
        """The most that it moves an atom or a vector of the cell, to first order in any strain."""
        moves, strain = self.split(step)
        if len(strain) == 2:
            strain = voigt_6_to_full_3x3_strain(strain.ravel()) - np.eye(3)
        if len(strain):
            cell = np.array(self.atoms.cell)
            inside = self.atoms.positions - cells_away(self.atoms) @ cell
            moves = np.vstack([moves, np.zeros((3, 3))])
            moves += np.vstack([inside, cell]) @ strain.T / self.per_strain
        return float(np.linalg.norm(moves, axis=1).max())

    def frames_of(self, images: Any) -> list[Frame]:
        """Any strain counts as the present one, so only the frames in the present cell are kept."""
        _, strain = self.split(position := self.position())
        shift = position - self.joined(self.atoms.positions, strain)  # a cell filter's own
        frames = []
        for image in images:
            if not np.array_equal(image.numbers, self.numbers):
                raise ValueError("The trajectory is of other atoms than are being relaxed.")
            if np.allclose(image.cell, self.atoms.cell):
                gradient = self.joined(-image.get_forces(), 0 * strain)
                frames.append((self.joined(image.positions, strain) + shift, gradient))
        return frames

    def rigid_part(self, gradient: Array) -> Array:
        """The net force along each unconstrained axis, and a free molecule's torque."""
        of_atoms, of_strain = self.split(gradient)
        is_shown, _ = self.split(np.ones_like(gradient))
        rigid = np.zeros_like(of_atoms)
        for axis, push in enumerate(np.eye(3)[:, None, :] * is_shown):
            if push[:, axis].all() and np.array_equal(self._constrained(push), push):
                rigid[:, axis] = of_atoms[:, axis].mean()
        is_molecule = not (self.atoms.pbc.any() or self.atoms.constraints or len(of_strain))
        if is_molecule and is_shown.all() and np.isfinite(of_atoms).all():
            arms = self.atoms.positions - self.atoms.positions.mean(axis=0)
            inertia = np.vdot(arms, arms) * np.eye(3) - arms.T @ arms
            torque = np.cross(arms, of_atoms).sum(axis=0)
            rigid += np.cross(np.linalg.pinv(inertia, hermitian=True, rtol=1e-8) @ torque, arms)
        return self.joined(rigid, np.zeros_like(of_strain))


def cells_away(atoms: Any) -> Array:
    """The multiples of the cell's vectors by which each atom lies outside a periodic cell."""
    if not atoms.pbc.any():
        return np.zeros((len(atoms), 3))
    scaled = atoms.cell.scaled_positions(atoms.positions)
    is_outside = atoms.pbc & (abs(scaled - 0.5) > 0.5 + _CELL_MARGIN)
    return np.where(is_outside, np.floor(scaled), 0.0)
