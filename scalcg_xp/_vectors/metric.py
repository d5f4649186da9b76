"""What a metric must offer. `_metrics/` has the metrics themselves."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Literal, NamedTuple, Protocol, TypeAlias

import numpy as np

from scalcg_xp._basics.arrays import Array, cast, fetched
from scalcg_xp._basics.precision import full_precision_matmul
from scalcg_xp._vectors.leaf import Leaf
from scalcg_xp._vectors.protocol import InnerProducts, StepUpdate, Table
from scalcg_xp._vectors.workspace import Workspace

# Few enough to need no further long vector, and enough to repay the calls.
_ENTRIES_AT_ONCE = 1 << 18


class Total(Protocol):
    def __call__(self, sums: Table, replicas: bool = False) -> Table:
        """From one process's sums to those of all. Every process must make the same calls of it.

        Processes that hold the same variables count once, unless `replicas` is set.
        """


def own_total(sums: Table, replicas: bool = False) -> Table:
    return sums


PairScales: TypeAlias = dict[int, tuple[float, float]]
"""For each slot, oldest first: the factors that make its s and y a true step with y.s = 1."""


class FlatnessProbe(Protocol):
    """Directions from x that show how much of a move in the metric f cannot see."""

    direction: Array  # of the next evaluation, at a step of 1
    unseen_share: float  # of the squares of the move, by the evaluations so far

    def start(self, total: Total) -> None:
        """Choose the move, which is the first direction."""

    def take_evaluation(self, total: Total) -> None:
        """From the latest, lower the unseen share and find the next direction."""

    def aim_at_unseen(self, total: Total) -> None:
        """Make the unseen part of the move the direction."""

    def change_signs(self, total: Total) -> None:
        """Give the direction's entries random signs."""


Toward: TypeAlias = Literal["base", "downhill", "zeros"] | FlatnessProbe
"""A line from x: to the base at a step of 1; along the plain -g; or that of a nudge or a probe."""


class MetricOptions(NamedTuple):
    """What a metric may know of the problem."""

    function: Callable[[Array], Array] | None = None  # the caller's preconditioner
    bounded: bool = False  # on any process
    limits_steps: bool = False  # by `max_step`
    leaves: tuple[Leaf, ...] = ()  # of this process, if not empty; none if x is on several devices
    is_split: bool = False  # other processes hold other variables
    name: str = "auto"  # that asked for the metric
    has_graph: bool = False  # on any process


class ConstraintChanges(NamedTuple):
    """Counts that compare a trial's gradient with the one at x."""

    broken: int = 0  # sums and symmetries
    new_zeros: int = 0
    zeros: int = 0  # new or not


class StoredMetric(NamedTuple):
    name: str
    scalars: dict[str, Any]  # numbers, None and lists of them
    arrays: dict[str, Array]


class Metric:
    """A positive definite matrix M, near the inverse Hessian, from which every direction starts.

    This one is the identity, and the base of all others. The algorithm reads only the attributes
    below, which are alike on every process, and never calls a method that takes or gives an array.
    """

    name = "identity"
    gives_mg = False  # the layer calls `apply`; otherwise the kernels use `v.diagonal`, if any
    runs_user_code = False
    has_own_scale = False  # it is near the inverse Hessian in size too
    has_learned = False  # `forget` would change it
    is_learned = False  # it is, or may become, one that we chose and the caller did not
    leaves_span = False  # as such, it now takes steps out of the span of the gradients
    has_given_up = False
    is_stale = False  # it started from what was learned on another graph, on this process
    is_due = False  # for `refit`, which then follows the step
    doubts_zeros = False  # of the gradient: they may only be where no load has arrived yet
    moves_d = False  # the `constrain` before that may change the direction

    def __init__(self, space: Workspace, options: MetricOptions) -> None:
        self.space, self.options = space, options
        self.lacked_room: set[str] = set()  # the names of metrics that had no room for a fit

    @classmethod
    def continues(cls, name: str, stored: str) -> bool:
        """Whether, asked for by this name, it can go on from a stored metric and with its pairs."""
        return stored == name or (stored == Metric.name and not cls.gives_mg)

    def start(self, scalars: Mapping[str, Any], arrays: Mapping[str, Array]) -> None:
        """From what `stored` gave, with the arrays in the caller's library; or from no scalars."""

    def stored(self) -> StoredMetric:
        return StoredMetric(self.name, {}, {})

    def apply(self, g: Array) -> Array:
        """Mg. Only user code may overwrite g."""
        return g

    def check(self, p: InnerProducts) -> None:
        """Raise an error if an evaluation shows a fault in it."""

    def observe(self, move: StepUpdate) -> None:
        """See a step, before the vectors take it. It sets `is_due` before it allocates anything."""

    def see_pairs(self, scales: Callable[[], PairScales]) -> None:
        """Before a run, in which it may want to learn from the stored pairs."""

    def constrain(self, total: Total) -> None:
        """Before a refit: make the direction keep what the gradients keep."""

    def refit(self, pairs: int, total: Total) -> Table | None:
        """If M changes, bring the pairs along and return this process's share of Y'MY.

        That is empty if the pairs had to be dropped.
        """

    def flatness_probe(self) -> FlatnessProbe | None:
        """A new one, if that is due."""
        return None

    def put_off_flatness_probe(self) -> None:
        """It has found nothing, so the next can wait."""

    def forget(self) -> None:
        """Let what was learned give way to the identity."""

    def give_up(self) -> None:
        """Be the identity for good."""

    def begin_objective(self, afresh: bool) -> None:
        """Find the constraints anew before the next direction; `afresh`, learn from the start."""

    def constraint_changes(self, total: Total) -> Table | None:
        """This process's `ConstraintChanges`, by the latest trial's gradient."""

    @contextmanager
    def set_aside(self) -> Iterator[None]:
        """Be the identity for a while, in which no pair may be kept."""
        v = self.space.v
        own = v.diagonal, v.shadow, self.gives_mg, self.has_own_scale, self.is_due
        v.diagonal = v.shadow = v.mg = None
        self.gives_mg = self.has_own_scale = self.is_due = False
        try:
            yield
        finally:
            v.diagonal, v.shadow, self.gives_mg, self.has_own_scale, self.is_due = own

    def give_way(self, intact: bool) -> None:
        """Free what can be spared, without allocating. Unless `intact`, an update was cut short."""
        self.forget()

    def take_over(self, raw: Callable[[Array], Array] | None, pairs: int) -> Table:
        """Bring the pairs along from another metric. Returns what `refit` does.

        If they hold its My, `raw` gives y back. That and `apply` get several vectors at once, as
        the rows of a matrix.
        """
        xp, v, stored = self.space.xp, self.space.v, self.space.v.pairs
        times, blocks, v.mg = full_precision_matmul(xp, v.x), [], None
        for slots, kept in stored.y_rows(
            pairs, max(1, _ENTRIES_AT_ONCE // max(1, self.space.size))
        ):
            y = cast(xp, kept, v.x.dtype)
            y = raw(y) if raw else y
            y, my = (cast(xp, each, kept.dtype) for each in (y, self.apply(y)))
            kept, other = (my, y) if self.gives_mg else (y, my)
            stored.put_y(slots.start, kept)
            blocks += [
                (own, slots, times(slab, other.T))
                for own, _, slab in stored.used(slots.stop, slice(None))
            ]
        gram, numbers = np.zeros((pairs, pairs)), fetched(xp, [block for _, _, block in blocks])
        for rows, columns, block in blocks:
            products, numbers = np.split(numbers, [math.prod(block.shape)])
            gram[: columns.stop][rows, columns] = products.reshape(block.shape)
        return np.triu(gram) + np.triu(gram, 1).T
