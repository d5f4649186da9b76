"""The vector layer of one process: the arrays, a set of kernels and the objective."""

from collections.abc import Callable, Mapping
from typing import TypeAlias

from scalcg_xp._arrays import Array, copied
from scalcg_xp._vectors.kernels import Kernels, Vectors
from scalcg_xp._vectors.protocol import Move, Reading
from scalcg_xp._vectors.sharing import Bridge

FlatObjective: TypeAlias = Callable[[Array], tuple[Array | float, Array]]


class LocalLayer:
    """Arrays come in and go out flat, in the caller's library.

    The objective may do anything to the point it gets, which is never read again. Its
    gradient is read only until the next call.
    """

    def __init__(
        self,
        objective: FlatObjective,
        kernels: Kernels,
        bridge: Bridge,
        start: Mapping[str, Array],
    ) -> None:
        """`start` holds x, and any other of the `Vectors`. They are copied."""
        self._objective = objective
        self._kernels = kernels
        self._bridge = bridge
        own = {name: copied(kernels.xp, bridge.inward(array)) for name, array in start.items()}
        zeros = {name: kernels.xp.zeros_like(own["x"]) for name in "gd" if name not in own}
        self._v = Vectors(**own, **zeros)
        self._point: Array | None = None  # the next trial point, if it is already made
        self._step = 0.0  # of that point, or else of the latest evaluation
        self._gradient: Array | None = None
        self.intact = True  # False if an update was cut short

    def evaluate(self, step: float, paired: bool) -> Reading:
        self._gradient = None
        f, gradient = self._objective(self._take_point(step))
        self._gradient = self._bridge.inward(gradient)
        if not isinstance(f, float):
            f = self._bridge.inward(f)
        return self._kernels.measure(self._v, f, self._gradient, paired)

    def advance(self, move: Move) -> None:
        v, room = self._v, self._kernels.xp.empty_like
        if move.keep_pair and v.p is None:
            v.p, v.q = room(v.x), room(v.x)
        if move.anchor_step is not None and v.anchor is None:
            v.anchor = room(v.x)
        self.intact = False
        self._point = self._kernels.advance(v, self._gradient, move)
        self._step, self._gradient, self.intact = move.next_step, None, True

    def retreat(self) -> None:
        self._point = self._gradient = None
        self._v.x = copied(self._kernels.xp, self._v.anchor)

    def copy_of_x(self) -> Array:
        return self._bridge.outward(copied(self._kernels.xp, self._v.x))

    def borrow(self, name: str) -> Array:
        """One of the `Vectors`, valid until the run goes on."""
        return self._bridge.outward(getattr(self._v, name))

    def solution(self, at_trial: bool) -> tuple[Array, Array]:
        """Copies of x and its gradient, or of the latest trial point and its gradient."""
        # Letting go first keeps the end of a run from being its peak of memory.
        self._point = None
        self._kernels.release()
        gradient = copied(self._kernels.xp, self._gradient if at_trial else self._v.g)
        self._gradient = None
        x = self._take_point(self._step) if at_trial else self.copy_of_x()
        return x, self._bridge.outward(gradient)

    def _take_point(self, step: float) -> Array:
        point, self._point = self._point if step == self._step else None, None
        self._step = step
        return self._bridge.outward(self._kernels.trial(self._v, step) if point is None else point)
