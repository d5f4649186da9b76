"""The run behind the optimizer for ASE, from one step to the next.

Its x is the sum of its steps, and each trial is applied as a change to where the atoms are. So a
constraint may correct the positions as it likes. Its f is the work of the forces along those
steps: a calculator's energy is often too coarse to show them, or not quite that of its forces.

A model that predicts forces directly leaves a net force and torque. Springs do not resist those, so
a run would follow them far. It therefore leaves them out, unless they are nearly all that is left.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from scalcg_xp._atoms.coordinates import AtomicCoordinates, Coordinates, Frame
from scalcg_xp._atoms.springs import FAR, Geometry, Springs
from scalcg_xp._basics.arrays import Array
from scalcg_xp._basics.status import Status
from scalcg_xp._checkpoints import State, with_pairs
from scalcg_xp._distributed import ProcessGroup
from scalcg_xp._input import Settings
from scalcg_xp._run import RunInSteps
from scalcg_xp._vectors import MOST_PAIRS, Leaf

# Of one step. A search that needs more has met noise or a jump, and a new run is quicker.
_MOST_TRIALS = 5
# Forces that differ by less than this share are those that the last step ended on.
_SAME = 0.1
# A net force or torque is followed once the other forces are under this share of it. It then comes
# of an outside field, since otherwise the relaxation would have ended.
_INNER_SHARE = 0.1
# The stiffness of unknown coordinates, until the pairs correct it. It is that of ASE's LBFGS.
_USUAL_STIFFNESS = 70.0


class _Point(NamedTuple):
    x: Array
    f: float
    gradient: Array


class _Objective:
    def __init__(self, coordinates: Coordinates, origin: _Point, follows_net_force: bool) -> None:
        self._coordinates, self.follows_net_force = coordinates, follows_net_force
        self.origin = self.latest = origin

    def begin(self, maxstep: float) -> None:
        self._maxstep, self._position = maxstep, self._coordinates.position()

    def followed(self, gradient: Array) -> Array:
        return _followed(self._coordinates, gradient, self.follows_net_force)

    def __call__(self, x: Array) -> tuple[float, Array]:
        origin = self.origin
        if np.array_equal(x, origin.x):
            return origin.f, origin.gradient
        if not np.array_equal(x, self.latest.x):
            step = x - origin.x
            # The run keeps to the limit itself, unless it has changed its direction within a step.
            self.move(step * min(1.0, self._maxstep / self._coordinates.length(step)))
            gradient = self.followed(self._coordinates.gradient())
            f = origin.f + np.vdot(origin.gradient + gradient, step) / 2
            self.latest = _Point(x.copy(), float(f), gradient)
        return self.latest.f, self.latest.gradient

    def move(self, step: Array) -> None:
        self._coordinates.move_to(self._position + step)


class Relaxation:
    def __init__(
        self,
        coordinates: Coordinates,
        objective: _Objective,
        springs: Springs | None,
        memory: Any,
        state: State | None = None,
    ) -> None:
        """Without `springs`, all coordinates count as equally stiff."""
        self._coordinates, self._objective, self._springs = coordinates, objective, springs
        self._precond: Callable[[Array], Array] = springs or (lambda g: g / _USUAL_STIFFNESS)
        x = objective.origin.x
        settings = Settings(
            objective,
            x,
            jac=True,
            precond=self._precond,
            memory=memory,
            line_search="approximate-wolfe",  # which never slides
            max_step=1.0,  # each step gives its own
            gtol=0.0,
            kernels="portable",
            state=state,
        )
        self._run = RunInSteps(settings, ProcessGroup(), [Leaf(0, x.shape)])
        self._can_go_on = True

    def __del__(self) -> None:
        if hasattr(self, "_run"):
            self._run.close()

    @classmethod
    def at(
        cls, coordinates: Coordinates, gradient: Array, memory: Any, frames: Sequence[Frame] = ()
    ) -> "Relaxation":
        """It starts with the pairs of those successive `frames` that are near this position."""
        springs = None
        if isinstance(coordinates, AtomicCoordinates):
            atoms = coordinates.atoms
            springs = Springs(coordinates, Geometry(atoms.get_positions(), np.array(atoms.cell)))
        follows_net_force = _is_nearly_rigid(coordinates, gradient)
        origin = _Point(0 * gradient, 0.0, _followed(coordinates, gradient, follows_net_force))
        objective = _Objective(coordinates, origin, follows_net_force)
        relaxation = cls(coordinates, objective, springs, memory)
        relaxation._run.step(0, _MOST_TRIALS, 0.0)  # takes the first direction
        if pairs := relaxation._pairs_of(frames):
            state = relaxation._run.state()
            assert state
            relaxation = cls(coordinates, objective, springs, memory, with_pairs(state, pairs))
            relaxation._run.step(0, _MOST_TRIALS, 0.0)
        return relaxation

    def _pairs_of(self, frames: Sequence[Frame]) -> list[tuple[Array, Array, Array]]:
        """Flat s, y and My."""
        coordinates, pairs = self._coordinates, []
        position = coordinates.position()
        for (a, gradient_a), (b, gradient_b) in itertools.pairwise(frames[-1 - MOST_PAIRS :]):
            if all(coordinates.length(end - position) < FAR for end in (a, b)):
                s, y = b - a, self._objective.followed(gradient_b - gradient_a)
                if np.vdot(s, y) > 0:
                    pairs.append((s.ravel(), y.ravel(), self._precond(y).ravel()))
        return pairs

    @classmethod
    def from_stored(
        cls, coordinates: Coordinates, stored: dict[str, Any], memory: Any
    ) -> "Relaxation | None":
        """None if it was stored with other rows, as by an earlier stage with another filter."""
        origin, geometry, springs = _Point(**stored["origin"]), stored["geometry"], None
        if np.shape(origin.x) != coordinates.position().shape:
            return None
        if isinstance(coordinates, AtomicCoordinates):
            springs = Springs(coordinates, Geometry(**geometry))
        objective = _Objective(coordinates, origin, stored.get("follows_net_force", False))
        return cls(coordinates, objective, springs, memory, State._from_plain(stored["state"]))

    def stored(self) -> dict[str, Any]:
        """Nothing, if the next step will start anew."""
        if not (self._can_go_on and (state := self._run.state())):
            return {}
        return {
            "geometry": self._springs and self._springs.geometry._asdict(),
            "origin": self._objective.origin._asdict(),
            "follows_net_force": self._objective.follows_net_force,
            "state": state._plain(),
        }

    def suits(self, coordinates: Coordinates, gradient: Array) -> bool:
        """Other forces show that the caller has changed the atoms or their calculator."""
        objective, known = self._objective, self._objective.origin.gradient
        is_alike = known.shape == gradient.shape and coordinates.is_like(self._coordinates)
        if not (self._can_go_on and is_alike):
            return False
        if self._springs and self._springs.are_outdated():
            return False
        if not objective.follows_net_force and _is_nearly_rigid(self._coordinates, gradient):
            return False
        change = objective.followed(gradient) - known
        return bool(np.linalg.norm(change) <= _SAME * np.linalg.norm(known))

    def step(self, maxstep: float) -> None:
        """One line search. The atoms stay at its last trial, whose results the calculator holds."""
        objective = self._objective
        d = self._run.direction.reshape(objective.origin.x.shape)
        self._can_go_on = False  # unless the step ends as it should
        if not 0 < (length := self._coordinates.length(d)) < math.inf:
            return
        objective.begin(maxstep)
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


def _followed(coordinates: Coordinates, gradient: Array, follows_net_force: bool) -> Array:
    """The part of the gradient, at the present position, that the run follows."""
    return gradient if follows_net_force else gradient - coordinates.rigid_part(gradient)


def _is_nearly_rigid(coordinates: Coordinates, gradient: Array) -> bool:
    """Whether the forces are hardly more than a push or a turn of the whole system."""
    rigid = coordinates.rigid_part(gradient)
    return bool(abs(gradient - rigid).max() < _INNER_SHARE * abs(rigid).max())
