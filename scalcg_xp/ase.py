"""SCALCG as an `ase.optimize` optimizer. Importing this module imports ASE."""

import math
import os
import warnings
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from scalcg_xp._basics import files
from scalcg_xp._basics.errors import install_hint

try:
    from ase.calculators.calculator import PropertyNotImplementedError
    from ase.io.jsonio import encode
    from ase.io.trajectory import Trajectory
    from ase.optimize.optimize import Optimizer, RestartError
except ImportError as error:
    raise ImportError(f"scalcg_xp.ase needs ASE: {install_hint('ase')}.") from error

from scalcg_xp._atoms.coordinates import Frame, coordinates_of
from scalcg_xp._atoms.relaxation import Relaxation
from scalcg_xp._input import checks

__all__ = ["SCALCG"]

# Of a restart file. The run's state in it has a format of its own.
_FORMAT = 1


class SCALCG(Optimizer):  # type: ignore[misc]
    """Takes the place of `ase.optimize.LBFGS`.

    Args:
        atoms: The `Atoms` to relax, a filter of them such as `FrechetCellFilter`, or any other
            `Optimizable` whose gradient is that of an energy.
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
        coordinates_of(atoms)  # refuses what it cannot relax, before ASE replaces any file
        self.maxstep = self.defaults["maxstep"] if maxstep is None else maxstep
        if not 0 < self.maxstep < math.inf:
            raise ValueError(f"maxstep must be a positive length in Å, not {maxstep}.")
        self._memory = "auto" if memory is None else checks.memory("memory", memory)
        self._folder = Path.cwd()  # of a relative `restart`, since a calculator may leave it
        self._has_dumped = False
        super().__init__(atoms, restart=restart, logfile=logfile, trajectory=trajectory, **kwargs)

    def initialize(self) -> None:
        """Forget what the steps so far have shown."""
        self._relaxation: Relaxation | None = None
        self._stored_run: dict[str, Any] = {}  # from which the next step builds it
        self._frames: list[Frame] = []

    def __getstate__(self) -> dict[str, Any]:
        """A copy or a pickle holds the run as plain data."""
        run = self._relaxation.stored() if self._relaxation else self._stored_run
        return vars(self) | {"_relaxation": None, "_stored_run": run}

    def read(self) -> None:
        self.initialize()
        stored = self.load()
        if not isinstance(stored, dict) or stored.get("scalcg_xp") != _FORMAT:
            raise RestartError(
                f"{self.restart} is from another optimizer, or a later release of this one. Delete "
                "it, or name another restart file."
            )
        if not np.array_equal(stored["numbers"], coordinates_of(self.atoms).numbers):
            raise RestartError(
                f"{self.restart} is of other atoms. Delete it, or name another file."
            )
        self._stored_run = stored["run"]

    def dump(self, data: Any) -> None:
        """Replace the restart file, if there is one, so that the last good one is never lost."""
        if self.restart is None or self.comm.rank != 0:
            return
        path, content = files.meant_file(self._folder / self.restart), encode(data).encode()
        try:
            files.replace(path, lambda file: file.write(content))
        except OSError as error:
            fault = f"Cannot write the restart file {path} ({error.strerror or error})."
            if not self._has_dumped:
                raise type(error)(f"{fault} Choose a writable folder that has room.") from error
            warnings.warn(f"{fault} The relaxation goes on.", RuntimeWarning, stacklevel=2)
        self._has_dumped = True

    def replay_trajectory(self, traj: Any) -> None:
        """Learn curvature from the last frames of an earlier relaxation of these atoms.

        Args:
            traj: A trajectory, the name of one, or a list of `Atoms` that have forces.
        """
        if isinstance(traj, (str, os.PathLike)):
            with Trajectory(traj) as opened:
                return self.replay_trajectory(opened)
        frames = coordinates_of(self.atoms).frames_of(traj)
        self.initialize()
        self._frames = frames
        return None

    def log(self, *args: Any, **kwargs: Any) -> None:
        with suppress(PropertyNotImplementedError):  # only the log needs an energy
            super().log(*args, **kwargs)

    def step(self, forces: Any = None) -> None:
        """Make one line search, from the `forces` at the present position if those are given."""
        coordinates = coordinates_of(self.atoms)
        if forces is None:
            gradient = coordinates.gradient()
        else:
            gradient = -np.reshape(forces, coordinates.position().shape).astype(float)
        if not np.isfinite(gradient).all():
            raise FloatingPointError(
                "The calculator gave forces of NaN or inf. Look for atoms that overlap."
            )
        if self._stored_run:
            self._relaxation = Relaxation.from_stored(coordinates, self._stored_run, self._memory)
        if not (self._relaxation and self._relaxation.suits(coordinates, gradient)):
            self._relaxation = Relaxation.at(coordinates, gradient, self._memory, self._frames)
        self._stored_run, self._frames = {}, []
        self._relaxation.step(self.maxstep)
        if self.restart is not None:
            run = self._relaxation.stored()
            self.dump({"scalcg_xp": _FORMAT, "numbers": coordinates.numbers, "run": run})
