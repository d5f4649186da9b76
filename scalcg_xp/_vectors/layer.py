"""The vector layer: an evaluation and a step, as passes of the kernels around the objective."""

from collections.abc import Callable
from typing import Protocol, TypeAlias

from scalcg_xp._basics.arrays import Array, copied, kept
from scalcg_xp._vectors import max_step
from scalcg_xp._vectors.metric import Metric, Total, Toward, own_total
from scalcg_xp._vectors.nudge import nudge_of_zeros
from scalcg_xp._vectors.protocol import InnerProducts, Request, StepUpdate, Table

FlatObjective: TypeAlias = Callable[[Array], tuple[Array | float, Array]]


class VectorLayer(Protocol):
    """Over the variables of all processes. protocol.py has the terms."""

    metric: Metric

    def evaluate(self, request: Request) -> InnerProducts:
        """Call the objective at x + step d."""

    def advance(self, move: StepUpdate) -> int | None:
        """Move on from the latest evaluation. Returns the slot of the pair, if one was kept."""

    def copy(self, source: str, target: str) -> None:
        """Between x, the anchor and the base."""

    def turn(self, toward: Toward | None) -> None:
        """Put another direction in the place of d, or put d back.

        After "zeros", d keeps that direction's entries where the trial's gradient was not zero.
        """

    def summed(self, work: Callable[[Total], Table | None]) -> Table | None:
        """What the metric's `work` returns, added up over the processes."""

    def refit(self, pairs: int) -> Table | None:
        """`Metric.refit`."""


class LocalLayer:
    """That of one process.

    The objective may do anything to the point it gets, which is never read again. Its
    gradient is read only until the next call.
    """

    def __init__(self, objective: FlatObjective, metric: Metric) -> None:
        self._objective, self.metric = objective, metric
        space = self.space = metric.space
        self._kernels, self._v, self._quietly = space.kernels, space.v, space.quietly
        self._point: Array | None = None  # the next trial point, if it is already made
        self._step = 0.0  # of that point, or else of the latest evaluation
        self._own_d: Array | None = None  # while another direction stands in its place
        self._toward: Toward | None = None
        self._allocate_missing()

    def _allocate_missing(self) -> None:
        v, xp = self._v, self._kernels.xp
        if v.d is None:
            v.g = xp.zeros_like(v.x)
            v.mg = xp.zeros_like(v.x) if self.metric.gives_mg else None
            v.d = xp.zeros_like(v.x)

    def evaluate(self, request: Request) -> InnerProducts:
        v, kernels, to_kernels = self._v, self._kernels, self.space.adapter.to_kernels
        if v.d is None:
            self._allocate_missing()
        if request.max_step:
            self._point = None
            kernels.limit_step(v, request.step, request.max_step)
        else:
            v.step_ratio = None
        v.trial_g = v.trial_mg = v.trial_work = None
        v.trial_step = request.step
        f, gradient = self._objective(self._take_point(request.step))
        v.trial_g = to_kernels(gradient)
        if not isinstance(f, float):
            f = to_kernels(f)
        if self.metric.gives_mg:
            if self.metric.runs_user_code:  # which may write to the objective's buffers
                v.trial_g = kept(kernels.xp, v.trial_g)
            if v.mg is None:  # the metric is new
                v.mg = copied(kernels.xp, self._metric_times(v.g, 0.0))
            v.trial_mg = self._metric_times(v.trial_g, request.step)
        return self._quietly(kernels.measure, v, f, request)

    def _metric_times(self, g: Array, step: float) -> Array:
        v, metric = self._v, self.metric
        if v.box or v.scale is not None or metric.runs_user_code:
            g = self._quietly(self._kernels.usable_gradient, v, g, step)
        return metric.apply(g) if metric.runs_user_code else self._quietly(metric.apply, g)

    def has_stale_mg(self) -> bool:
        """Whether the Mg that the run resumed with is not what the caller's function now gives."""
        xp, v = self._kernels.xp, self._v
        if v.mg is None or not self.metric.runs_user_code:
            return False
        error = self._metric_times(v.g, 0.0) - v.mg
        # The margin is for the rounding that a long slide leaves in both.
        return bool(self.space.size and xp.max(abs(error)) > 0.1 * xp.max(abs(v.mg)))

    def forget_metric(self) -> None:
        self.metric.forget()
        self.metric.begin_objective(afresh=True)
        self._v.mg = None

    def step_ratio(self, request: Request) -> Array:
        """The largest move of a variable over the request's `max_step`, still on the device."""
        assert request.max_step
        v = self._v
        v.step_ratio = max_step.step_ratio(self._kernels.xp, v, request.step, request.max_step)
        return v.step_ratio

    def shorten(self, ratio: float) -> None:
        """After `step_ratio`, divide d by the largest such ratio of all processes."""
        xp, v, self._point = self._kernels.xp, self._v, None
        if self.space.size:
            max_step.shorten(xp, v, xp.full_like(v.step_ratio, ratio))

    def advance(self, move: StepUpdate) -> int | None:
        v, pairs, in_use = self._v, self._v.pairs, move.of_pairs.shape[1]
        if move.keep and not pairs.limit:
            move = move._replace(keep=None)
        self._quietly(self.metric.observe, move)
        point = self._kernels.allocate_point(v.x)
        if move.anchor_step is not None and v.anchor is None:
            v.anchor = self._kernels.allocate_point(v.x)
        if move.keep and in_use < pairs.limit:  # it goes in a new slot while there is room
            if in_use == pairs.slots:
                pairs.grow()
            move = move._replace(keep=move.keep._replace(slot=in_use))
        self.space.intact = False
        self._point = self._quietly(self._kernels.advance, v, move, point)
        self._step, self.space.intact = move.next_step, True
        v.trial_g = v.trial_mg = v.trial_work = None
        return move.keep.slot if move.keep else None

    def copy(self, source: str, target: str) -> None:
        if target == "x":
            self._point = self._v.trial_g = None
        if (point := getattr(self._v, source)) is not None:  # or it was lost when memory ran out
            # JAX's kernels overwrite x by donating it, so even there it must be a copy.
            setattr(self._v, target, copied(self._kernels.xp, point))

    def turn(self, toward: Toward | None) -> None:
        v, xp = self._v, self._kernels.xp
        if toward is None and self._toward == "zeros" and v.trial_g is not None:
            self._own_d = self._own_d + xp.where(abs(v.trial_g) > 0, v.d, 0.0)
        self._point = v.trial_g = v.trial_mg = v.trial_work = None
        self._toward = toward
        if toward is None:
            v.d, self._own_d = v.d if self._own_d is None else self._own_d, None
        elif toward == "downhill":
            self._own_d, v.d = v.d, -self._quietly(self._kernels.usable_gradient, v, v.g, 0.0)
        elif toward == "zeros":
            self._own_d, v.d = v.d, self._quietly(nudge_of_zeros, xp, v)
        elif toward == "base":
            way = (v.x if v.base is None else v.base) - v.x
            self._own_d, v.d = v.d, way if v.scale is None else way / v.scale
        else:  # `max_step` may shorten d in place
            self._own_d, v.d = v.d, copied(xp, toward.direction)

    def summed(self, work: Callable[[Total], Table | None]) -> Table | None:
        return self._quietly(work, own_total)

    def move_to(self, x: Array) -> None:
        self._point = self._v.trial_g = None
        self._v.x = self.space.copy_in(x)

    def refit(self, pairs: int, total: Total = own_total) -> Table | None:
        self.space.intact = False
        if self.metric.moves_d:
            self._point = None
        self._quietly(self.metric.constrain, total)
        gram = self._quietly(self.metric.refit, pairs, total)
        self.space.intact = True
        return gram

    def give_up_pairs(self, limit: int, intact: bool) -> None:
        """Free the pairs, all work space and what the metric can spare. From now on, keep at most
        `limit` pairs.

        Unless the vectors are `intact`, only x and the anchor stay. This allocates nothing.
        """
        v = self._v
        v.pairs.clear(limit)
        self.metric.give_way(intact)
        v.trial_g = v.trial_mg = v.trial_work = self._point = None
        self._kernels.release()
        if not intact:
            v.g = v.d = v.mg = None
        self.space.intact = True

    def solution(self, at_trial: bool) -> tuple[Array, Array]:
        """Copies of x and its gradient, or of the latest trial point and its gradient."""
        # Letting go first keeps the end of a run from being its peak of memory.
        v = self._v
        self._point = v.trial_mg = v.trial_work = None
        self._kernels.release()
        gradient = self.space.copy_out(v.trial_g if at_trial else v.g)
        v.trial_g = None
        return self._take_point(self._step) if at_trial else self.space.copy_out(v.x), gradient

    def _take_point(self, step: float) -> Array:
        point, self._point = self._point if step == self._step else None, None
        self._step, v, kernels = step, self._v, self._kernels
        if point is None:
            point = self._quietly(kernels.trial, v, step, kernels.allocate_point(v.x))
        return self.space.adapter.to_caller(point)
