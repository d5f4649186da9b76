"""SCALCG as an `ase.optimize` optimizer. Importing this module imports ASE."""

import math
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from scalcg_xp._basics.errors import install_hint

try:
    from ase.calculators.calculator import PropertyNotImplementedError
    from ase.optimize.optimize import Optimizer, RestartError
except ImportError as error:
    raise ImportError(f"scalcg_xp.ase needs ASE: {install_hint('ase')}.") from error

from scalcg_xp._atoms.coordinates import Coordinates
from scalcg_xp._atoms.relaxation import Relaxation
from scalcg_xp._input import checks

__all__ = ["SCALCG"]

# Of a restart file. The run's state in it has a format of its own.
_FORMAT = 1


class SCALCG(Optimizer):  # type: ignore[misc]
    """Takes the place of `ase.optimize.LBFGS`.

    Args:
        atoms: The `Atoms` to relax, or a filter of them, such as `FrechetCellFilter`.
        restart: A file that gets the optimizer's state after each step, and is read if it exists.
        logfile: A file or its name; "-" for the standard output, or None.
        trajectory: A trajectory or its name.
        maxstep: The most that a step moves an atom or a vector of the cell; 0.2 Å by default.
        memory: The most pairs to keep. The default suits the size.
        damping, alpha, use_line_search: Accepted without effect: it finds the step length itself.
        kwargs: Those of ASE's `Optimizer`, such as `append_trajectory` and `loginterval`.
    """

    def __init__(
        self,
        atoms: Any,
        restart: str | Path | None = None,
        logfile: IO[str] | str | Path | None = "-",
        trajectory: Any = None,
        maxstep: float | None = None,
        memory: int | None = None,
        damping: float | None = None,
        alpha: float | None = None,
        use_line_search: bool | None = None,
        **kwargs: Any,
    ) -> None:
        Coordinates(atoms)  # refuses what it cannot relax, before ASE replaces any file
        self.maxstep = self.defaults["maxstep"] if maxstep is None else maxstep
        if not 0 < self.maxstep < math.inf:
            raise ValueError(f"maxstep must be a positive length in Å, not {maxstep}.")
        self._memory = "auto" if memory is None else checks.memory("memory", memory)
        super().__init__(atoms, restart=restart, logfile=logfile, trajectory=trajectory, **kwargs)

    def initialize(self) -> None:
        """Forget what the steps so far have shown."""
        self._relaxation: Relaxation | None = None

    def read(self) -> None:
        self.initialize()
        stored, coordinates = self.load(), Coordinates(self.atoms)
        if not isinstance(stored, dict) or stored.get("scalcg_xp") != _FORMAT:
            raise RestartError(
                f"{self.restart} is from another optimizer, or a later release of this one. Delete "
                "it, or name another restart file."
            )
        if not np.array_equal(stored["numbers"], coordinates.atoms.numbers):
            raise RestartError(
                f"{self.restart} is of other atoms. Delete it, or name another file."
            )
        if stored["run"]:
            self._relaxation = Relaxation.from_stored(coordinates, stored["run"], self._memory)

    def log(self, *args: Any, **kwargs: Any) -> None:
        with suppress(PropertyNotImplementedError):  # only the log needs an energy
            super().log(*args, **kwargs)

    def step(self) -> None:
        coordinates = Coordinates(self.atoms)
        gradient = coordinates.gradient()
        if not np.isfinite(gradient).all():
            raise FloatingPointError(
                "The calculator gave forces of NaN or inf. Look for atoms that overlap."
            )
        if not (self._relaxation and self._relaxation.suits(coordinates, gradient)):
            self._relaxation = Relaxation.at(coordinates, gradient, self._memory)
        self._relaxation.step(coordinates, self.maxstep)
        if self.restart is not None:
            run, numbers = self._relaxation.stored(), coordinates.atoms.numbers
            self.dump({"scalcg_xp": _FORMAT, "numbers": numbers, "run": run})
