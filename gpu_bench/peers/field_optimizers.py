"""The optimizers that field libraries bring, with their defaults, calling the metered objective."""

from typing import Any

import numpy as np

from gpu_bench.measuring.meter import FinishedError, Meter
from gpu_bench.peers.solvers import Solver, Tick, torch_lbfgs


def ase_lbfgs() -> Solver:
    from ase import Atoms
    from ase.calculators.calculator import Calculator
    from ase.optimize import LBFGS

    def solve(meter: Meter, x0: Any, gtol: float, tick: Tick) -> Any:
        class Metered(Calculator):  # type: ignore[misc]
            implemented_properties = ("energy", "forces")

            def calculate(self, atoms: Any, *ignored: Any) -> None:
                super().calculate(atoms)
                f, g = meter(atoms.positions.ravel())
                self.results = {"energy": f, "forces": -g.reshape(-1, 3)}

        atoms = Atoms(positions=x0.reshape(-1, 3), calculator=Metered())
        LBFGS(atoms, logfile=None).run(fmax=gtol)
        return atoms.positions.ravel()

    return Solver("ASE LBFGS", solve)


def openmm_minimizer() -> Solver:
    import openmm

    def solve(meter: Meter, x0: Any, gtol: float, tick: Tick) -> Any:
        finished = False

        def metered(state: Any) -> tuple[float, Any]:
            nonlocal finished
            positions = state.getPositions(asNumpy=True)
            try:
                f, g = meter(np.ravel(positions.value_in_unit(positions.unit)))
            except FinishedError:  # OpenMM would wrap it; without forces, the minimizer ends
                finished, f, g = True, 0.0, np.zeros_like(x0)
            return f, -g.reshape(-1, 3)

        system = openmm.System()
        for _ in range(x0.size // 3):
            system.addParticle(1.0)
        system.addForce(openmm.PythonForce(metered))
        platform = openmm.Platform.getPlatformByName("Reference")
        context = openmm.Context(system, openmm.VerletIntegrator(0.001), platform)
        context.setPositions(x0.reshape(-1, 3))
        openmm.LocalEnergyMinimizer.minimize(context, gtol)
        if finished:
            raise FinishedError
        positions = context.getState(getPositions=True).getPositions(asNumpy=True)
        return np.ravel(positions.value_in_unit(positions.unit))

    return Solver("OpenMM's minimizer", solve)


def torch_default_lbfgs() -> Solver:
    """With its default of 100 pairs, and the strong Wolfe search."""
    import torch

    def solve(meter: Meter, x0: Any, gtol: float, tick: Tick) -> Any:
        def on_tensors(x: Any) -> tuple[Any, Any]:
            f, g = meter(x.numpy())
            return f, torch.from_numpy(g)

        return torch_lbfgs(Meter(on_tensors), torch.tensor(x0), gtol, tick, pairs=100).numpy()

    return Solver("torch LBFGS", solve)
