"""The run behind the optimizer for ASE, from one step to the next.

Its x is the sum of its steps, and each trial is applied as a change to where the atoms are. So a
constraint may correct the positions as it likes. Its f is the work of the forces along those
steps: a calculator's energy is often too coarse to show them, or not quite that of its forces.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from scalcg_xp._atoms.coordinates import Coordinates
from scalcg_xp._atoms.springs import Geometry, Springs
from scalcg_xp._basics.arrays import Array
from scalcg_xp._basics.status import Status
from scalcg_xp._checkpoints import State
from scalcg_xp._distributed import ProcessGroup
from scalcg_xp._input import Settings
from scalcg_xp._run import RunInSteps
from scalcg_xp._vectors import Leaf

# Of one step. A search that needs more has met noise or a jump, and a new run is quicker.
_MOST_TRIALS = 5
# Forces that differ by less than this share are those that the last step ended on.
_SAME = 0.1


class _Point(NamedTuple):
    x: Array
    f: float
    gradient: Array


class _Objective:
    def __init__(self, origin: _Point) -> None:
        self.origin = self.latest = origin

    def begin(self, coordinates: Coordinates, maxstep: float) -> None:
        self._coordinates, self._maxstep = coordinates, maxstep
        self._positions = coordinates.target.get_positions()

    def __call__(self, x: Array) -> tuple[float, Array]:
        origin = self.origin
        if np.array_equal(x, origin.x):
            return origin.f, origin.gradient
        if not np.array_equal(x, self.latest.x):
            step = x - origin.x
            # The run keeps to the limit itself, unless it has changed its direction within a step.
            self.move(step * min(1.0, self._maxstep / self._coordinates.length(step)))
            gradient = self._coordinates.gradient()
            f = origin.f + np.vdot(origin.gradient + gradient, step) / 2
            self.latest = _Point(x.copy(), float(f), gradient)
        return self.latest.f, self.latest.gradient

    def move(self, step: Array) -> None:
        self._coordinates.target.set_positions(self._positions + step)


class Relaxation:
    def __init__(
        self, springs: Springs, origin: _Point, memory: Any, state: State | None = None
    ) -> None:
        self._springs, self._objective = springs, _Objective(origin)
        settings = Settings(
            self._objective,
            origin.x,
            jac=True,
            precond=springs,
            memory=memory,
            line_search="approximate-wolfe",  # which never slides
            max_step=1.0,  # each step gives its own
            gtol=0.0,
            kernels="portable",
            state=state,
        )
        self._run = RunInSteps(settings, ProcessGroup(), [Leaf(0, origin.x.shape)])
        self._can_go_on = True

    def __del__(self) -> None:
        if hasattr(self, "_run"):
            self._run.close()

    @classmethod
    def at(cls, coordinates: Coordinates, gradient: Array, memory: Any) -> "Relaxation":
        geometry = Geometry(coordinates.atoms.get_positions(), np.array(coordinates.atoms.cell))
        relaxation = cls(
            Springs(coordinates, geometry), _Point(0 * gradient, 0.0, gradient), memory
        )
        relaxation._run.step(0, _MOST_TRIALS, 0.0)  # takes the first direction
        return relaxation

    @classmethod
    def from_stored(
        cls, coordinates: Coordinates, stored: dict[str, Any], memory: Any
    ) -> "Relaxation":
        springs = Springs(coordinates, Geometry(**stored["geometry"]))
        return cls(springs, _Point(**stored["origin"]), memory, State._from_plain(stored["state"]))

    def stored(self) -> dict[str, Any]:
        """Nothing, if the next step will start anew."""
        if not (self._can_go_on and (state := self._run.state())):
            return {}
        geometry, origin = self._springs.geometry._asdict(), self._objective.origin._asdict()
        return {"geometry": geometry, "origin": origin, "state": state._plain()}

    def suits(self, coordinates: Coordinates, gradient: Array) -> bool:
        """Other forces show that the caller has changed the atoms or their calculator."""
        known = self._objective.origin.gradient
        return (
            self._can_go_on
            and known.shape == gradient.shape
            and bool(np.linalg.norm(gradient - known) <= _SAME * np.linalg.norm(known))
            and not self._springs.are_outdated(coordinates)
        )

    def step(self, coordinates: Coordinates, maxstep: float) -> None:
        """One line search. The atoms stay at its last trial, whose results the calculator holds."""
        objective, d = self._objective, self._run.direction.reshape(-1, 3)
        self._can_go_on = False  # unless the step ends as it should
        if not 0 < (length := coordinates.length(d)) < math.inf:
            return
        objective.begin(coordinates, maxstep)
        try:
            result = self._run.step(1, _MOST_TRIALS, 0.0, maxstep * np.abs(d).max() / length)
            if not math.isfinite(objective.latest.f):
                raise FloatingPointError(
                    "The calculator gave forces of NaN or inf, however short the step. The atoms "
                    "are back where its forces were finite."
                )
        except BaseException:
            objective.move(0 * d)
            raise
        objective.origin = objective.latest
        is_whole = result.termination.status is Status.MAXITER
        self._can_go_on = is_whole and self._run.is_at(objective.latest.x.ravel())
