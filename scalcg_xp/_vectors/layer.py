"""The vector layer of one process: the arrays, a set of kernels and the objective."""

import operator
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple, TypeAlias

from scalcg_xp._adapters import Adapter
from scalcg_xp._arrays import Array, copied, kept
from scalcg_xp._quiet import quiet_caller
from scalcg_xp._vectors import dense, formulas, max_step
from scalcg_xp._vectors.box import Box
from scalcg_xp._vectors.kernels import Kernels, Vectors
from scalcg_xp._vectors.pairs import Pairs, is_of_a_pair
from scalcg_xp._vectors.protocol import InnerProducts, NewPair, Request, StepUpdate, Table

FlatObjective: TypeAlias = Callable[[Array], tuple[Array | float, Array]]


class PairBudget(NamedTuple):
    """The pairs that a layer may keep."""

    pairs: int
    precision: str
    dense: bool = False  # it keeps a dense inverse Hessian in their place


class LocalLayer:
    """Arrays come in and go out flat, in the caller's library.

    The objective may do anything to the point it gets, which is never read again. Its
    gradient is read only until the next call.
    """

    def __init__(
        self,
        objective: FlatObjective,
        kernels: Kernels,
        adapter: Adapter,
        start: Mapping[str, Array],
        budget: PairBudget,
        scale: Array | None = None,
        precond: Callable[[Array], Array] | None = None,
        box: Box | None = None,
    ) -> None:
        """`start` holds x and any other of the `Vectors`, which are copied. Its pairs are not."""
        self._objective, self._precond = objective, precond
        self._kernels, self._adapter = kernels, adapter
        self._is_dense = budget.dense
        xp, names = kernels.xp, [name for name in start if not is_of_a_pair(name)]
        own: dict[str, Array] = {"g": None, "d": None}
        own |= {name: copied(xp, adapter.to_kernels(start[name])) for name in names}
        if scale is not None:
            own["scale"] = copied(xp, adapter.to_kernels(scale))
        pairs = Pairs(xp, own["x"], budget.precision, budget.pairs)
        if box:
            box = box.map(lambda side: copied(xp, adapter.to_kernels(side)))
        self._v = Vectors(pairs=pairs, box=box, **own)
        self._point: Array | None = None  # the next trial point, if it is already made
        self._step = 0.0  # of that point, or else of the latest evaluation
        self._cuts_steps_short = box is not None  # or `max_step`
        self._quietly = quiet_caller()
        # Kernels may have their own versions of these two, which take several library calls.
        self._limit_step = getattr(kernels, "limit_step", partial(max_step.limit_step, xp))
        self._usable_gradient = getattr(kernels, "usable_gradient", None)
        self.intact = True  # False if an update was cut short
        self._allocate_missing()

    def _allocate_missing(self) -> None:
        v, xp = self._v, self._kernels.xp
        if self._is_dense and v.inverse_hessian is None:
            v.inverse_hessian = dense.identity(xp, v.x)
        if v.d is None:
            v.g = xp.zeros_like(v.x)
            v.mg = xp.zeros_like(v.x) if self._precond or self._is_dense else None
            v.d = xp.zeros_like(v.x)

    def load_pairs(self, stored: Mapping[str, Array], count: int) -> None:
        """Copy in s0, y0, s1, ..."""
        pairs, to_kernels = self._v.pairs, self._adapter.to_kernels
        for slot in range(count):
            if slot == pairs.slots:
                pairs.grow()
            pairs.put(slot, slice(None), *(to_kernels(stored[f"{side}{slot}"]) for side in "sy"))

    def give_up_pairs(self, limit: int, intact: bool) -> None:
        """Free the pairs, the diagonal and all work space. From now on, keep at most `limit` pairs.

        Unless the vectors are `intact`, only x and the anchor stay. This allocates nothing.
        """
        v = self._v
        v.pairs.clear(limit)
        v.diagonal = v.shadow = v.trial_g = v.trial_mg = v.trial_work = self._point = None
        self._kernels.release()
        if not intact:
            v.g = v.d = v.mg = v.inverse_hessian = None
        self.intact = True

    @property
    def most_pairs(self) -> int:
        return self._v.pairs.limit

    @property
    def slots_claimed(self) -> int:
        return self._v.pairs.claimed

    @property
    def size(self) -> int:
        return int(self._v.x.shape[0])

    @property
    def is_preconditioned(self) -> bool:
        return self._v.mg is not None

    def clip_to_box(self) -> bool:
        """Clip x and the anchor to the box. Returns whether either was outside."""
        v, xp, outside = self._v, self._kernels.xp, False
        for name in ("x", "anchor"):
            if v.box and (point := getattr(v, name)) is not None:
                setattr(v, name, inside := v.box.clip(xp, point))
                outside |= bool(xp.any(inside != point))
        return outside

    def step_ratio(self, request: Request) -> Array:
        """The largest move of a variable over the request's `max_step`, still on the device."""
        assert request.max_step
        v = self._v
        self._cuts_steps_short = True
        v.step_ratio = max_step.step_ratio(self._kernels.xp, v, request.step, request.max_step)
        return v.step_ratio

    def shorten(self, ratio: float) -> None:
        """After `step_ratio`, divide d by the largest such ratio of all processes."""
        xp, v, self._point = self._kernels.xp, self._v, None
        if self.size:
            max_step.shorten(xp, v, xp.full_like(v.step_ratio, ratio))

    def evaluate(self, request: Request) -> InnerProducts:
        v, to_kernels = self._v, self._adapter.to_kernels
        if v.d is None:
            self._allocate_missing()
        if request.max_step:
            self._cuts_steps_short, self._point = True, None
            self._limit_step(v, request.step, request.max_step)
        else:
            v.step_ratio = None
        v.trial_g = v.trial_mg = v.trial_work = None
        v.trial_step = request.step
        f, gradient = self._objective(self._take_point(request.step))
        v.trial_g = to_kernels(gradient)
        if not isinstance(f, float):
            f = to_kernels(f)
        if self._precond or v.inverse_hessian is not None:
            # A preconditioner is user code, and so may write to the objective's buffers.
            v.trial_g = kept(self._kernels.xp, v.trial_g)
            if v.mg is None:  # not yet taken, or the run was resumed from one without
                v.mg = copied(self._kernels.xp, self._preconditioned(v.g, 0.0))
            v.trial_mg = self._preconditioned(v.trial_g, request.step)
        return self._quietly(self._kernels.measure, v, f, request)

    def _preconditioned(self, g: Array, step: float) -> Array:
        v, kernels, adapter = self._v, self._kernels, self._adapter
        if self._usable_gradient:
            g = self._usable_gradient(v, g, step)
        else:
            g = formulas.usable_gradient(kernels.xp, v, g, v.box and self._trial_point(step))
        if self._precond:
            return adapter.to_kernels(self._precond(adapter.to_caller(g)))
        g = g if v.scale is None else self._quietly(operator.mul, v.scale, g)
        return self._quietly(dense.times, kernels.xp, v.inverse_hessian, g)

    def advance(self, move: StepUpdate) -> int | None:
        v = self._v
        point = self._kernels.allocate_point(v.x)
        if move.anchor_step is not None and v.anchor is None:
            v.anchor = self._kernels.allocate_point(v.x)
        in_use, keep = move.of_pairs.shape[1], move.keep
        is_full = 0 < in_use == v.pairs.limit
        if keep and (not is_full or (keep.updates_shadow and v.shadow is None)):
            move = move._replace(keep=self._placed(keep, in_use))
        self.intact = False
        mg = self._quietly(dense.update, self._kernels.xp, v, move) if move.dense else None
        self._point = self._quietly(self._kernels.advance, v, move, point)
        if mg is not None:
            # The error in it grows from step to step if those are far shorter than Newton's. The
            # next evaluation then takes the product afresh.
            v.mg = None if self._cuts_steps_short else mg
        self._step, self.intact = move.next_step, True
        v.trial_g = v.trial_mg = v.trial_work = None
        return move.keep.slot if move.keep else None

    def _placed(self, keep: NewPair, in_use: int) -> NewPair | None:
        """The pair goes in a new slot while there is room for one."""
        v, pairs = self._v, self._v.pairs
        if not pairs.limit:
            return None
        if in_use == pairs.slots < pairs.limit:
            pairs.grow()
        if keep.updates_shadow and v.shadow is None:
            v.diagonal, v.shadow = pairs.ones(), pairs.ones()
        return keep._replace(slot=in_use) if in_use < pairs.slots else keep

    def return_to_anchor(self) -> None:
        self._point = self._v.trial_g = None
        self._v.x = copied(self._kernels.xp, self._v.anchor)

    def renew_diagonal(self, pairs: int) -> Table:
        self.intact = False
        gram = self._quietly(self._kernels.renew, self._v, pairs)
        self.intact = True
        return gram

    def forget_metric(self) -> None:
        self._v.diagonal = self._v.shadow = None
        if self._is_dense:
            self.intact, self._v.inverse_hessian = False, None  # the new one can take its memory
            self._allocate_missing()
            self.intact = True

    def copy_of_x(self) -> Array:
        return self._adapter.to_caller(copied(self._kernels.xp, self._v.x))

    def borrow(self, name: str) -> Array:
        """One of the `Vectors`, or s0, y0, ..., valid until the run goes on."""
        if is_of_a_pair(name):
            return self._adapter.to_caller(self._v.pairs.pair(int(name[1:]))[name[0] == "y"])
        vector = getattr(self._v, name)
        # Once g and d are lost, the state says that they are void, and any finite vector will do.
        return self._adapter.to_caller(self._v.x if vector is None else vector)

    def solution(self, at_trial: bool) -> tuple[Array, Array]:
        """Copies of x and its gradient, or of the latest trial point and its gradient."""
        # Letting go first keeps the end of a run from being its peak of memory.
        v = self._v
        self._point = v.trial_mg = v.trial_work = None
        self._kernels.release()
        gradient = copied(self._kernels.xp, v.trial_g if at_trial else v.g)
        v.trial_g = None
        x = self._take_point(self._step) if at_trial else self.copy_of_x()
        return x, self._adapter.to_caller(gradient)

    def _take_point(self, step: float) -> Array:
        point, self._point = self._point if step == self._step else None, None
        self._step = step
        return self._adapter.to_caller(self._trial_point(step) if point is None else point)

    def _trial_point(self, step: float) -> Array:
        v, kernels = self._v, self._kernels
        return self._quietly(kernels.trial, v, step, kernels.allocate_point(v.x))
