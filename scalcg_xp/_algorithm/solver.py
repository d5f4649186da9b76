"""The current point of a run, and the only code that evaluates the objective or moves x."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Protocol

from scalcg_xp._algorithm.direction import pairs
from scalcg_xp._algorithm.direction.update import DirectionUpdate, next_direction, steepest_restart
from scalcg_xp._algorithm.line_search import sliding
from scalcg_xp._algorithm.line_search.conditions import Line, Point, Precision
from scalcg_xp._algorithm.methods import Method
from scalcg_xp._algorithm.state import Iterate, Provenance
from scalcg_xp._algorithm.termination.tolerances import Tolerances, record_progress
from scalcg_xp._basics.quiet import quiet_caller
from scalcg_xp._basics.status import Status
from scalcg_xp._vectors import (
    ConstraintChanges,
    InnerProducts,
    Request,
    Secant,
    StepUpdate,
    Table,
    Total,
    Toward,
    VectorLayer,
)


class Monitor(Protocol):
    """What the algorithm needs from its surroundings: limits, and someone to report to."""

    latest_f: float  # the solver sets it after each evaluation
    can_stop: bool  # without a limit or a callback, the next two need not be asked

    def evaluations_left(self) -> float: ...

    def interruption(self) -> Status | None:
        """A stop that the clock or the callback asks for."""

    def can_refine_gradient(self) -> bool: ...

    def refine_gradient(self, fully: bool) -> bool:
        """Make later gradients more accurate. Returns whether that was possible."""

    def gradient_error(self, unsettled: bool) -> float:
        """That of the latest gradient; 0 for the caller's own.

        With `unsettled`, entries are left out whose error is worth less than the rounding of f.
        """

    def accept_latest(self) -> None:
        """Called when the point of the latest evaluation becomes x."""

    def observe(self, it: Iterate) -> None:
        """Called at x0 and after each iteration, when the vectors and `it` agree."""


class StopError(Exception):
    """Ends the main loop from any depth, with a status."""

    def __init__(self, status: Status) -> None:
        self.status = status


# The evaluations that must stay unspent, so that the run can end on an evaluated point.
_RESERVED = {
    Provenance.EVALUATED: 0,
    Provenance.RESUMED: 1,
    Provenance.SLID: sliding.RESERVED_EVALUATIONS,
}


class Solver:
    """The scalars of a run (`it`), and the operations that change them and the vectors."""

    products: InnerProducts  # the latest
    is_watched = False  # see `descend`

    def __init__(
        self,
        method: Method,
        tolerances: Tolerances,
        precision: Precision,
        vectors: VectorLayer,
        monitor: Monitor,
        resumed: Iterate | None,
    ) -> None:
        self.method, self.tolerances, self.precision = method, tolerances, precision
        self._vectors, self._monitor, self._quietly = vectors, monitor, quiet_caller()
        self.metric = vectors.metric
        self.trial: Point | None = None  # the latest evaluation; None once x has moved
        self.has_moved = resumed is None
        self.is_confirmed = False  # a search from x has found nothing to gain
        # Each line's first trial finds the longest step on it that keeps to `max_step`.
        self.longest_step, self._max_step_to_apply = math.inf, method.max_step
        if resumed is None:
            p = self.evaluate_x()
            resumed = Iterate(p.f, p.gmax, p.free_gmax, best_f=p.f, best_gmax=p.free_gmax)
        self.it = it = resumed
        self.metric.see_pairs(lambda: it.memory.scales())

    @property
    def provenance(self) -> Provenance:
        if self.it.estimated:
            return Provenance.SLID
        return Provenance.EVALUATED if self.has_moved else Provenance.RESUMED

    def start(self) -> None:
        """Take the first direction, from the evaluation at x0."""
        if not self.products.finite:
            raise StopError(Status.NOT_FINITE)
        self.restart(0.0)
        self._monitor.observe(self.it)

    def evaluate(self, step: float) -> Point:
        """Evaluate the objective at x + step d, or as near to that as `max_step` allows."""
        it, can_stop, max_step = self.it, self._monitor.can_stop, self._max_step_to_apply
        if can_stop:
            self.require(1 + _RESERVED[self.provenance])
            self._check_interruption()
        if step > self.longest_step:
            step = self.longest_step
        # The sensitivity reads one more vector, which a run that is progressing does not need.
        with_x = self.trial is not None or it.idle_steps > 0 or not it.step_length
        p = self._read(Request(step, it.pairs, it.pair is not None, it.free_gmax, with_x, max_step))
        if max_step:
            self._note_step_ratio(step, p.step_ratio)
        is_small = self.tolerances.gradient_is_small(it, p.gmax, p.free_gmax, math.sqrt(p.squares))
        self.trial = trial = Point(
            step,
            p.f,
            p.path_slope if p.gmax < math.inf else math.nan,
            is_small and self.tolerances.seeks_last_point(it),
            (p.chord_slope, p.chord_slope + p.yd) if p.bound_ratio > 1 else None,
            self.precision.eps * p.sensitivity,
        )
        if can_stop:  # under MPI, a request to stop arrives with the evaluation after it
            self._check_interruption()
        return trial

    def evaluate_x(self, with_pairs: bool = False) -> InnerProducts:
        """Evaluate at x. This may spend the reserved evaluations, and cannot be interrupted."""
        p = self._read(
            Request(0.0, self.it.pairs, False, self.it.free_gmax, True)
            if with_pairs
            else Request(0.0, with_x=True)
        )
        self.trial = Point(0.0, p.f, 0.0)
        return p

    def can_afford(self, evaluations: int) -> bool:
        return self._monitor.evaluations_left() >= evaluations

    def require(self, evaluations: int) -> None:
        """End the run unless this many evaluations are left."""
        if not self.can_afford(evaluations):
            raise StopError(Status.MAXFEV)

    def step(self, line: Line, trial: Point, end: Point, noisy: bool | None) -> None:
        """Move to `end`, which is the `trial` or the point that it slid to and take a new d."""
        if end is not trial and self._monitor.can_stop:
            self.require(sliding.RESERVED_EVALUATIONS)
        it, p, slide = self.it, self.products, end.step / trial.step - 1
        update = self._quietly(next_direction, self.method, self.metric, it, line, trial, end, p)
        if slide:
            self._advance(update, end.step, slide, sliding.new_anchor(it, line, trial))
            it.f, it.slide_error = end.f, sliding.error(line, trial, slide)
            it.gmax, it.free_gmax, it.gnorm = sliding.gradient_norms(p, slide)
        else:
            self._advance(update, end.step, 0.0, None)
            it.f, it.slide_error = trial.f, 0.0
            it.gmax, it.free_gmax, it.gnorm = p.gmax, p.free_gmax, math.sqrt(p.squares)
        it.step_length = end.step * math.sqrt(p.dd)
        it.expected_change = -end.step * p.chord_slope
        self.tolerances.record_gain(it, line.gain_to(end))
        if it.expected_change < trial.x_rounding:
            noisy = True  # the step moved x by no more than its rounding
        self.count_iteration(line, update.restart, noisy)

    def restart(self, step: float, update: DirectionUpdate | None = None) -> None:
        """Move to the latest evaluation, at `step`. The next direction is `update`, or else -Mg."""
        it, p = self.it, self.products
        update = update or steepest_restart(self.method, self.metric, it, p, self.precision.eps)
        self._advance(update, step, 0.0, None)
        it.f, it.expected_change = p.f, None
        it.gmax, it.free_gmax, it.gnorm = sliding.gradient_norms(p, 0.0)
        it.f0 = max(it.f0, p.f)  # only another objective or other bounds can raise it
        it.displaced, it.slide_error = False, 0.0
        self.refit_metric()

    def stay(self) -> None:
        """Leave this line without a step, since there is nothing to gain on it."""
        self.is_confirmed = True
        self._begin_line()

    def can_refine_gradient(self) -> bool:
        return self._monitor.can_refine_gradient()

    def refine_gradient(self, fully: bool = False) -> bool:
        return self._monitor.refine_gradient(fully)

    def gradient_is_too_coarse(self) -> bool:
        """Whether the latest gradient could be within the tolerance by its error alone."""
        tolerances = self.tolerances
        needed = (
            tolerances.relative(self.it) if tolerances.automatic else tolerances.tolerance(self.it)
        )
        return not self._monitor.gradient_error(tolerances.automatic) <= needed

    def return_to_anchor(self) -> None:
        self._vectors.copy("anchor", "x")

    def return_to_base(self) -> None:
        """From now on the metric is the identity."""
        self._vectors.copy("base", "x")
        self.metric.give_up()
        self.it.forget_pairs()
        self.it.displace()

    def mark_base(self, point: str, f: float) -> None:
        """This evaluated point is the last that is sure to lie in the span of the gradients."""
        it = self.it
        if max(it.next_audit, self.method.first_audit) < math.inf:
            self._vectors.copy(point, "base")
            if it.base_f is None:
                it.next_audit = it.nit + self.method.first_audit
            it.base_f = f

    @contextmanager
    def looking(self, toward: Toward) -> Iterator[None]:
        """Evaluate along another line than that of d, and leave the run as it was."""
        theta = self.it.theta
        try:
            self._vectors.turn(toward)
            self._begin_line()
            yield
        finally:
            self._vectors.turn(None)
            self._begin_line()
            self.it.theta = theta

    def probe_zeros(self) -> None:
        """Give the next step a trace of every entry that is not frozen, so that it has a gradient.

        A metric moves no entry without one, and a local load would spread by one row a step.
        """
        with self.looking("zeros"):
            try:
                self.evaluate(1.0)
            finally:
                self.metric.doubts_zeros = self.trial is None

    def summed(self, work: Callable[[Total], Table | None]) -> Table | None:
        """Let the metric work on the vectors. All processes get the sum of what it returns."""
        return self._vectors.summed(work)

    def constraint_changes(self) -> ConstraintChanges:
        """How the latest gradient differs from the one at x, as far as the metric cares."""
        found = None if self.is_watched else self.summed(self.metric.constraint_changes)
        return ConstraintChanges() if found is None else ConstraintChanges(*map(int, found))

    def refit_metric(self) -> None:
        """If that is due. The direction stays, since it is downhill in any metric."""
        it = self.it
        if self.metric.is_due and (gram := self._vectors.refit(it.pairs)) is not None:
            if len(gram) == it.pairs:
                it.memory.yy = gram
            else:
                it.forget_pairs()
        if it.base_f is None and self.metric.leaves_span:
            self.mark_base(*("anchor", it.anchor_f) if it.estimated else ("x", it.f))

    def count_iteration(self, line: Line, restart: bool, noisy: bool | None = None) -> None:
        it = self.it
        it.nit, it.nrestart, it.noise = it.nit + 1, it.nrestart + restart, line.seen_noise
        # A noise level that was estimated while f was large must not hide later progress.
        noise = min(line.noise, self.precision.most_noise(it.f)) if it.noise else line.noise
        record_progress(it, self.products.free_gmax, noise, it.slides > 0 and not restart, noisy)
        if self.metric.is_due:
            self.refit_metric()
        self._monitor.observe(it)

    def _advance(
        self, update: DirectionUpdate, step: float, slide: float, anchor: Point | None
    ) -> None:
        it, method, p, keep = self.it, self.method, self.products, None
        direction, of_pairs, first_trial, theta, restart, steepest, of_metric = update
        # The last step of a run is seldom an exact one, and its pair would never be used.
        is_last = self.trial and self.trial.solved and not slide and method.has_memory
        if restart and not (steepest or is_last):
            keep = pairs.pair_to_keep(method, it, p)
        anchor_step = anchor.step if anchor else None
        secant, gmax = None, max(it.free_gmax, p.free_gmax)
        if not (steepest or is_last) and 0 < (ys := step / (1 + slide) * p.yd) < math.inf:
            secant = Secant(ys, gmax)
        move = StepUpdate(
            step, slide, direction, of_pairs, first_trial, keep, anchor_step, of_metric, secant
        )
        slot = self._vectors.advance(move)
        it.first_trial, it.theta, it.steepest = first_trial, theta, steepest
        if steepest:
            it.forget_pairs()
        elif keep and slot is not None:
            self._quietly(pairs.record_pair, method, it, p, step / (1 + slide), keep, slot)
        it.slides = it.slides + 1 if slide else 0
        it.zeros_at_x = None
        if not slide:
            self._monitor.accept_latest()
        if anchor:
            it.anchor_f = anchor.f
        self.has_moved, self.is_confirmed = True, False
        self._begin_line()

    def _begin_line(self) -> None:
        self.trial = None
        self.longest_step, self._max_step_to_apply = math.inf, self.method.max_step

    def _note_step_ratio(self, step: float, ratio: float) -> None:
        self._max_step_to_apply = None
        if ratio > 1:  # d was divided by it
            self.it.theta /= ratio
        if ratio > 0:
            self.longest_step = step * max(1.0, (1 - 16 * self.precision.eps) / ratio)

    def _read(self, request: Request) -> InnerProducts:
        p = self.products = self._vectors.evaluate(request)
        self._monitor.latest_f = p.f
        self.metric.check(p)
        return p

    def _check_interruption(self) -> None:
        if (status := self._monitor.interruption()) is not None:
            raise StopError(status)
