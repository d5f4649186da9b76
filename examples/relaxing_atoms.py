"""Relaxing a gold atom on a rough copper surface. It needs the `ase` extra."""

from ase.build import add_adsorbate, fcc111
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms
from ase.optimize import LBFGS

from scalcg_xp.ase import SCALCG

start = fcc111("Cu", (4, 4, 7), vacuum=8.0)
add_adsorbate(start, "Au", 2.2, "fcc")
start.constraints = FixAtoms(mask=start.get_tags() == 7)  # the lowest layer
start.rattle(0.08, seed=0)

for name, optimizer in ("ASE's LBFGS", LBFGS), ("SCALCG", SCALCG):
    atoms = start.copy()
    atoms.calc = EMT()  # or a learned potential
    with optimizer(atoms, logfile=None, trajectory="relaxation.traj") as relaxation:
        verdict = "Converged" if relaxation.run(fmax=0.01) else "Stopped"
    energy = atoms.get_potential_energy()
    print(f"{name:12} {verdict} after {relaxation.nsteps:3} steps, at {energy:.4f} eV.")
