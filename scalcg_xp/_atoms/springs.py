"""A model of the Hessian of some atoms: a spring between each two neighbours.

A spring is stiff along its own direction, and the stiffer the smaller its atoms and the closer they
are. The constants were tuned on `gpu_bench atoms`, where a change by a third hardly matters.
"""

from typing import Any, NamedTuple

import numpy as np
from ase.data import covalent_radii
from scipy import sparse
from scipy.sparse.linalg import cg

from scalcg_xp._atoms.coordinates import AtomicCoordinates, cells_away
from scalcg_xp._atoms.neighbours import neighbours
from scalcg_xp._basics.arrays import Array

# A bond of length r has this stiffness over r^4, in eV and Å: 25 for C-C, and 3 for copper.
_STIFFNESS = 135.0
# A bond to hydrogen is as soft as one that is this much longer.
_HYDROGEN = 0.35
# A spring's stiffness falls as exp(-_DECAY stretch), up to the stretch at which it is left out.
# That keeps second neighbours, whose springs resist bending.
_DECAY, _MOST_STRETCH = 3.5, 1.0
# A spring's stiffness across its direction, as a share of that along it.
_ACROSS = 0.1
# The stiffness of an atom by itself, as a share of that of the usual atom's springs.
_ALONE = 0.003
# The stiffness against a strain, over the sum of k r^2. A shear has 2/15, and a compression 1/3.
_STRAIN = 0.2
# The residual of a solve. The run takes M for linear, and subtracts one Mg from the next.
_RESIDUAL = 1e-6
# An atom that has moved this far, in Å, has other neighbours.
FAR = 0.5


class Geometry(NamedTuple):
    positions: Array
    cell: Array


class Springs:
    """Called with a gradient, it gives the displacement that the springs would need for it."""

    def __init__(self, coordinates: AtomicCoordinates, geometry: Geometry) -> None:
        self.geometry, self._coordinates = geometry, coordinates
        i, j, vectors, k = _springs(coordinates.atoms, geometry)
        rows, squares = len(geometry.positions), np.einsum("ea,ea->e", vectors, vectors)
        usual = k.sum() / rows or 1.0
        self._cell = (_STRAIN * (k @ squares) / 2 or usual) / coordinates.per_strain**2
        blocks = vectors[:, :, None] * vectors[:, None, :] / squares[:, None, None]
        blocks = k[:, None, None] * (blocks + _ACROSS * np.eye(3))
        own = np.tile(_ALONE * usual * np.eye(3), (rows, 1, 1))
        np.add.at(own, i, blocks)
        size, starts = (3 * rows, 3 * rows), np.searchsorted(i, np.arange(rows + 1))
        matrix = sparse.bsr_array((own, np.arange(rows), np.arange(rows + 1)), size).tocsr()
        matrix -= sparse.bsr_array((blocks, j, starts), size).tocsr()
        # A spring to a held coordinate stays on the diagonal.
        self._is_free = is_free = coordinates.free().ravel()
        self._matrix = matrix[is_free][:, is_free]
        self._jacobi = sparse.diags_array(1 / self._matrix.diagonal())

    def __call__(self, gradient: Array) -> Array:
        of_atoms, of_strain = self._coordinates.split(gradient)
        g, z = of_atoms.ravel(), np.zeros(of_atoms.size)
        # Each atom's own stiffness bounds the condition number, so the time is linear in the atoms.
        z[self._is_free], _ = cg(self._matrix, g[self._is_free], rtol=_RESIDUAL, M=self._jacobi)
        # One number for all of the strain keeps it hydrostatic, or at a constant volume.
        return self._coordinates.joined(z.reshape(-1, 3), of_strain / self._cell)

    def are_outdated(self) -> bool:
        atoms, (positions, cell) = self._coordinates.atoms, self.geometry
        if not np.array_equal(self._coordinates.free().ravel(), self._is_free):
            return True
        # A strain carries an atom far if it lies many cells away, but gives it no other neighbours.
        moves = atoms.positions - positions - cells_away(atoms) @ (atoms.cell - cell)
        return bool(np.linalg.norm(moves, axis=1).max() > FAR)


def _springs(atoms: Any, geometry: Geometry) -> tuple[Array, Array, Array, Array]:
    """Each in both directions, in the order of i: its ends, its vector and its stiffness."""
    radii = covalent_radii[atoms.numbers]
    sizes = radii + _HYDROGEN * (atoms.numbers == 1)
    unit = _unit(atoms.pbc, geometry, radii)
    i, j, vectors, r = neighbours(*geometry, atoms.pbc, unit * (radii + _MOST_STRETCH * sizes))
    stretch = (r / unit - radii[i] - radii[j]) / (sizes[i] + sizes[j])
    stiffness = _STIFFNESS / (unit * (sizes[i] + sizes[j])) ** 4
    return i, j, vectors, stiffness * np.exp(-_DECAY * stretch)


def _unit(pbc: Array, geometry: Geometry, radii: Array) -> float:
    """The usual distance to the nearest neighbour, as a multiple of the covalent radii.

    It is near 1, except for noble gases and for models with their own unit of length.
    """
    for reach in 0.4 * 1.8 ** np.arange(7):
        i, j, _, r = neighbours(*geometry, pbc, reach * radii)
        nearest = np.full(len(radii), np.inf)
        np.minimum.at(nearest, i, r / (radii[i] + radii[j]))
        if (usual := float(np.median(nearest))) < np.inf:
            return usual
    return 1.0
