"""Pairs of atoms that are near each other, by SciPy's k-d tree.

Its time and memory follow the atoms. Those of a list by bins follow the box, which may be empty.
"""

from typing import NamedTuple

import numpy as np
from ase.geometry import complete_cell, minkowski_reduce
from scipy.spatial import cKDTree

from scalcg_xp._basics.arrays import Array


class Neighbours(NamedTuple):
    """Each pair in both directions, in the order of i. Atom j may be a periodic image."""

    i: Array
    j: Array
    vectors: Array  # from i to j
    distances: Array


def neighbours(positions: Array, cell: Array, pbc: Array, radii: Array) -> Neighbours:
    """The pairs that are closer than the sum of their radii, and not at the same place."""
    reach = 2 * radii.max()
    positions, images, owners = _with_images(positions, cell, pbc, reach)
    found = cKDTree(positions).sparse_distance_matrix(cKDTree(images), reach, output_type="ndarray")
    found = found[(found["v"] > 0) & (found["v"] < radii[found["i"]] + radii[owners[found["j"]]])]
    found = found[np.lexsort((found["j"], found["i"]))]
    i, image = found["i"], found["j"]
    return Neighbours(i, owners[image], images[image] - positions[i], found["v"])


def _with_images(positions: Array, cell: Array, pbc: Array, reach: float) -> tuple[Array, ...]:
    """The atoms, wrapped into the cell; those and their images within reach of it; and whose."""
    owners, pbc = np.arange(len(positions)), pbc & np.any(cell, axis=1)
    if not pbc.any():
        return positions, positions, owners
    # The least skewed cell of the lattice needs the fewest images.
    lattice = complete_cell(minkowski_reduce(cell, pbc)[0] * pbc[:, None])
    to_scaled = np.linalg.inv(lattice)
    wrapped = images = positions - np.floor(positions @ to_scaled) * pbc @ lattice
    for axis in np.flatnonzero(pbc):
        margin = reach * np.linalg.norm(to_scaled[:, axis])
        shifts = np.arange(-np.ceil(margin), np.ceil(margin) + 1)
        scaled = images @ to_scaled[:, axis] + shifts[:, None]
        shift, image = np.nonzero((scaled >= -margin) & (scaled <= 1 + margin))
        images, owners = images[image] + shifts[shift, None] * lattice[axis], owners[image]
    return wrapped, images, owners
