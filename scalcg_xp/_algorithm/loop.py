"""The main loop, shared by all methods: the paper's steps 1-12."""

import math
from typing import NamedTuple, Protocol

from scalcg_xp._algorithm import sliding
from scalcg_xp._algorithm.first_steps import FIRST_STEPS
from scalcg_xp._algorithm.iterate import Iterate
from scalcg_xp._algorithm.line import Line, Point, Precision
from scalcg_xp._algorithm.line_search import MOST_TRIALS, Outcome, search
from scalcg_xp._algorithm.methods import Method
from scalcg_xp._algorithm.stopping import Stopping, note_progress
from scalcg_xp._algorithm.turning import Turn, next_turn, steepest_turn
from scalcg_xp._status import SUCCESSES, Status
from scalcg_xp._vectors.protocol import Move, Reading, VectorLayer


class Supervisor(Protocol):
    def evaluations_left(self) -> float: ...

    def interruption(self) -> Status | None:
        """A stop that the clock or the callback asks for."""

    def observe(self, it: Iterate) -> None:
        """Called at x0 and after each iteration, when the vectors and `it` agree."""


class Ending(NamedTuple):
    """The point to return. The objective has been evaluated exactly there."""

    status: Status
    f: float
    gmax: float
    at_trial: bool  # it is the point of the latest evaluation; otherwise it is x


class _HaltError(Exception):
    def __init__(self, status: Status) -> None:
        self.status = status


class Descent:
    """One run. Stopping leaves `it` and the vectors as they were, so a resumed run is exact."""

    it: Iterate
    _reading: Reading  # the latest

    def __init__(
        self,
        method: Method,
        stopping: Stopping,
        vectors: VectorLayer,
        supervisor: Supervisor,
        precision: Precision,
    ) -> None:
        self._method = method
        self._stopping = stopping
        self._vectors = vectors
        self._supervisor = supervisor
        self._precision = precision
        self._trial: Point | None = None  # the latest, while its search lasts
        self._inherited = False  # from a state, which may be of another objective or dtype

    def start(self) -> Ending:
        r = self._vectors.evaluate(0.0, paired=False)
        self.it = Iterate(f0=r.f, gmax0=r.gmax, best_f=r.f, best_gmax=r.gmax)
        if not r.finite:
            return Ending(Status.NOT_FINITE, r.f, r.gmax, at_trial=True)
        self._restart(r, 0.0)
        self._supervisor.observe(self.it)
        return self._run()

    def resume(self, it: Iterate) -> Ending:
        self.it, self._inherited = it, True
        return self._run()

    def _run(self) -> Ending:
        try:
            if self._inherited and self._stopping.verdict(self.it) in SUCCESSES:
                self._settle()
            while (status := self._stopping.verdict(self.it)) is None:
                self._iterate()
        except _HaltError as halt:
            status = halt.status
        return self._finish(status)

    def _iterate(self) -> None:
        it = self.it
        trial = self._evaluate(it.first_trial)
        line = Line.at(it, self._reading.origin_slope, self._method, self._precision)
        if not -math.inf < line.origin.slope < 0:
            return self._recover(line, Outcome(line.origin, Status.STALLED))
        line.learn_noise(trial)

        if self._method.line_search == "sliding":
            minimum = sliding.destination(it, line, trial, self._reading, self._stopping)
            if minimum is not None:
                self._require(sliding.RESERVE)
                return self._take_step(line, trial, minimum)

        patience = sliding.PATIENCE if it.estimated else MOST_TRIALS
        outcome = search(line, self._evaluate, trial, patience)
        if outcome.failure is not None:
            return self._recover(line, outcome)
        return self._take_step(line, outcome.point, outcome.point)

    def _take_step(self, line: Line, trial: Point, end: Point) -> None:
        """Move to `end`, which is the `trial` or the point that it slid to."""
        it, r, slide = self.it, self._reading, end.step / trial.step - 1
        turn = next_turn(self._method, it, line, r, trial, end)
        anchor = sliding.new_anchor(it, line, trial) if slide else None
        self._advance(turn, end.step, slide, anchor)
        it.f = end.f if slide else trial.f
        it.gmax, it.gnorm = sliding.gradient_norms(r, slide)
        it.step_length = end.step * math.sqrt(r.dd)
        it.expected_change = -end.step * line.origin.slope
        self._count_iteration(line, turn.restart)

    def _restart(self, r: Reading, step: float) -> None:
        """Move to the point of `r`, and go along minus the gradient from there."""
        it = self.it
        length = it.step_length or FIRST_STEPS[self._method.first_step].length_at_x0
        self._advance(steepest_turn(r, 0.0, length), step, 0.0, None)
        it.f, it.gmax, it.gnorm, it.expected_change = r.f, r.gmax, math.sqrt(r.gg), None
        it.f0 = max(it.f0, r.f)  # only an objective that has changed can raise it

    def _advance(self, turn: Turn, step: float, slide: float, anchor: Point | None) -> None:
        it, keep_pair = self.it, turn.restart and turn.pair is not None
        anchor_step = None if anchor is None else anchor.step
        self._vectors.advance(
            Move(step, slide, turn.direction, turn.first_trial, keep_pair, anchor_step)
        )
        it.first_trial, it.theta = turn.first_trial, turn.theta
        it.pair, it.steepest = turn.pair, turn.steepest
        it.slides = it.slides + 1 if slide else 0
        it.anchor_f = it.anchor_f if anchor is None else anchor.f
        self._trial, self._inherited = None, False

    def _count_iteration(self, line: Line, restart: bool) -> None:
        it = self.it
        it.nit, it.nrestart, it.noise = it.nit + 1, it.nrestart + restart, line.seen_noise
        note_progress(it, self._reading.gmax, line.noise)
        self._supervisor.observe(it)

    def _evaluate(self, step: float) -> Point:
        it = self.it
        self._require(1 + (sliding.RESERVE if it.estimated else self._inherited))
        self._check_interruption()
        r = self._reading = self._vectors.evaluate(step, paired=it.pair is not None)
        solved = self._stopping.gradient_is_small(it, r.gmax, math.sqrt(r.gg))
        self._trial = Point(step, r.f, r.gd if r.finite else math.nan, solved)
        # Under MPI, a request to stop arrives with the evaluation after it.
        self._check_interruption()
        return self._trial

    def _require(self, evaluations: int) -> None:
        if self._supervisor.evaluations_left() < evaluations:
            raise _HaltError(Status.MAXFEV)

    def _check_interruption(self) -> None:
        if (status := self._supervisor.interruption()) is not None:
            raise _HaltError(status)

    def _recover(self, line: Line, outcome: Outcome) -> None:
        """After a failed search, keep what it gained and try minus the gradient, once."""
        it, lowest, failure = self.it, outcome.point, outcome.failure or Status.STALLED
        if failure is Status.UNBOUNDED:
            raise _HaltError(failure)
        if it.estimated:
            return self._settle()
        if lowest.f < it.f - line.noise:
            if lowest is not self._trial:
                self._evaluate(lowest.step)
            if self._reading.finite and self._reading.f < it.f:
                self._restart(self._reading, lowest.step)
                return self._count_iteration(line, restart=True)
        if it.steepest and not self._inherited:
            raise _HaltError(failure)
        self._require(1)
        return self._settle()

    def _settle(self) -> None:
        """Restart from a point that the objective has just confirmed."""
        it, r = self.it, self._confirm_x()
        if not r.finite:
            raise _HaltError(Status.NOT_FINITE)
        if self._inherited:
            it.best_f, it.best_gmax, it.best_nit = r.f, r.gmax, it.nit
        if self._trial is not None:
            self._restart(r, 0.0)

    def _confirm_x(self) -> Reading:
        """Evaluate at x. If a slide has led astray, go back to the anchor and restart there."""
        it = self.it
        r = self._reading = self._vectors.evaluate(0.0, paired=False)
        self._trial = Point(0.0, r.f, 0.0)
        allowed = it.anchor_f + max(it.noise, self._precision.most_noise(it.anchor_f))
        if it.estimated and not (r.finite and r.f <= min(it.f0, allowed)):
            self._vectors.retreat()
            r = self._reading = self._vectors.evaluate(0.0, paired=False)
            self._trial, it.slide_from = Point(0.0, r.f, 0.0), it.nit + sliding.PAUSE
            if r.finite:
                self._restart(r, 0.0)
        return r

    def _finish(self, status: Status) -> Ending:
        it, trial = self.it, self._trial
        # A search that was cut short may have found a lower point, which costs nothing to return.
        lower = trial and trial.finite and trial.f < min(it.f, it.f0)
        if (lower and status is not Status.CALLBACK) or (trial and trial.step == 0):
            r = self._reading
        elif it.estimated or self._inherited:
            r = self._confirm_x()
        else:
            return Ending(status, it.f, it.gmax, at_trial=False)
        if not r.finite:
            status = Status.NOT_FINITE
        elif self._stopping.gradient_is_small(it, r.gmax, math.sqrt(r.gg)):
            status = Status.CONVERGED
        return Ending(status, r.f, r.gmax, at_trial=self._trial is not None)
