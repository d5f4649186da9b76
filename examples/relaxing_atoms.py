"""Relaxing a CO molecule on a rough copper surface, with ASE. It needs `pip install ase`."""

from typing import Any

import numpy as np
from ase.build import add_adsorbate, fcc111, molecule
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms
from ase.optimize import LBFGS

from scalcg_xp import Bounds, minimize

start = fcc111("Cu", (4, 4, 4), vacuum=8.0)
add_adsorbate(start, molecule("CO"), 3.0, "ontop")
start.rattle(0.08, seed=0)
is_fixed = start.get_tags() > 2  # the two lowest layers
atoms = start.copy()
atoms.calc = EMT()


def energy(positions: Any) -> tuple[float, Any]:
    atoms.positions = positions
    return atoms.get_potential_energy(), -atoms.get_forces()


# Equal bounds fix a coordinate. gtol is in eV/Å, and max_step in Å.
leeway = np.where(is_fixed, 0, np.inf)[:, None]
bounds = Bounds(start.positions - leeway, start.positions + leeway)
res = minimize(energy, start.positions, jac=True, bounds=bounds, gtol=1e-3, max_step=0.2)
atoms.positions = res.x
print(f"scalcg+    {res.nfev:4} evaluations, energy {res.fun:.4f} eV. {res.message}")

start.calc, start.constraints = EMT(), [FixAtoms(mask=is_fixed)]
optimizer = LBFGS(start, logfile=None)
optimizer.run(fmax=1e-3 * 3**0.5)  # it limits the length of each force, not its components
calls, f = optimizer.nsteps + 1, start.get_potential_energy()
print(f"ASE LBFGS  {calls:4} evaluations, energy {f:.4f} eV.")
