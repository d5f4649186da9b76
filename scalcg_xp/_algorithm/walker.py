"""Where a run stands, and the only code that evaluates or moves."""

import math
from typing import Protocol

from scalcg_xp._algorithm import keeping, sliding
from scalcg_xp._algorithm.first_steps import FIRST_STEPS
from scalcg_xp._algorithm.line import Line, Point, Precision
from scalcg_xp._algorithm.memory import Memory
from scalcg_xp._algorithm.methods import Method
from scalcg_xp._algorithm.preconditioner import require_sound_preconditioner
from scalcg_xp._algorithm.state import Footing, Iterate
from scalcg_xp._algorithm.stopping import Stopping, note_progress
from scalcg_xp._algorithm.turning import Turn, steepest_turn
from scalcg_xp._status import Status
from scalcg_xp._vectors import Move, Probe, Reading, VectorLayer


class Supervisor(Protocol):
    def evaluations_left(self) -> float: ...

    def interruption(self) -> Status | None:
        """A stop that the clock or the callback asks for."""

    def can_sharpen_gradient(self) -> bool: ...

    def sharpen_gradient(self) -> bool:
        """Make later gradients more accurate. Returns whether that was possible."""

    def observe(self, it: Iterate) -> None:
        """Called at x0 and after each iteration, when the vectors and `it` agree."""


class HaltError(Exception):
    def __init__(self, status: Status) -> None:
        self.status = status


_HELD_BACK = {Footing.EVALUATED: 0, Footing.INHERITED: 1, Footing.SLID: sliding.RESERVE}
"""The evaluations that it may take to end on an evaluated point."""


class Walker:
    reading: Reading  # the latest

    def __init__(
        self,
        method: Method,
        stopping: Stopping,
        precision: Precision,
        vectors: VectorLayer,
        supervisor: Supervisor,
        resumed: Iterate | None,
    ) -> None:
        self.method, self.stopping, self.precision = method, stopping, precision
        self._vectors, self._supervisor = vectors, supervisor
        self.trial: Point | None = None  # the latest evaluation, until x moves
        self.has_moved = resumed is None
        if resumed is None:
            r = self.evaluate_x()
            resumed = Iterate(f0=r.f, gmax0=r.gmax, best_f=r.f, best_gmax=r.gmax)
        self.it = resumed

    @property
    def footing(self) -> Footing:
        if self.it.estimated:
            return Footing.SLID
        return Footing.EVALUATED if self.has_moved else Footing.INHERITED

    def set_out(self) -> None:
        if not self.reading.finite:
            raise HaltError(Status.NOT_FINITE)
        self.restart(0.0)
        self._supervisor.observe(self.it)

    def evaluate(self, step: float) -> Point:
        it = self.it
        self.require(1 + _HELD_BACK[self.footing])
        self._check_interruption()
        # Reading x costs a vector, which a first trial that is accepted can do without.
        pairs, with_x = it.pairs, self.trial is not None
        r = self._read(Probe(step, pairs, it.pair is not None, it.gmax, with_x))
        if (left := r.pairs.shape[1]) < pairs:
            it.memory.keep_only(list(range(left)))
            it.most_pairs = left
        solved = self.stopping.gradient_is_small(it, r.gmax, math.sqrt(r.squares))
        chord = (r.chord_slope, r.chord_slope + r.yd) if r.reach > 1 else None
        slope, grain = r.path_slope if r.finite else math.nan, self.precision.eps * r.sensitivity
        self.trial = Point(step, r.f, slope, solved, chord, grain)
        # Under MPI, a request to stop arrives with the evaluation after it.
        self._check_interruption()
        return self.trial

    def evaluate_x(self, with_pairs: bool = False) -> Reading:
        """Unlike `evaluate`, this may spend what was held back, and cannot be interrupted."""
        r = self._read(
            Probe(0.0, self.it.pairs, False, self.it.gmax, True)
            if with_pairs
            else Probe(0.0, with_x=True)
        )
        self.trial = Point(0.0, r.f, 0.0)
        return r

    def require(self, evaluations: int) -> None:
        if self._supervisor.evaluations_left() < evaluations:
            raise HaltError(Status.MAXFEV)

    def step(self, line: Line, trial: Point, end: Point, turn: Turn, rough: bool | None) -> None:
        """Move to `end`, which is the `trial` or the point that it slid to."""
        it, r, slide = self.it, self.reading, end.step / trial.step - 1
        anchor = sliding.new_anchor(it, line, trial) if slide else None
        self._advance(turn, end.step, slide, anchor)
        it.f = end.f if slide else trial.f
        it.slide_error = sliding.error(line, trial, slide)
        it.gmax, it.gnorm = sliding.gradient_norms(r, slide)
        it.step_length = end.step * math.sqrt(r.dd)
        it.expected_change = -end.step * r.chord_slope
        self.count_iteration(line, turn.restart, rough)

    def restart(self, step: float, turn: Turn | None = None) -> None:
        """Move to the latest evaluation, at `step`, and go on by `turn` or along -Mg."""
        it, r = self.it, self.reading
        length = it.step_length or FIRST_STEPS[self.method.first_step].length_at_x0
        self._advance(turn or steepest_turn(self.method, r, 0.0, length), step, 0.0, None)
        it.f, it.gmax, it.gnorm, it.expected_change = r.f, r.gmax, math.sqrt(r.squares), None
        it.f0 = max(it.f0, r.f)  # only another objective or other bounds can raise it
        it.displaced, it.slide_error = False, 0.0

    def can_sharpen_gradient(self) -> bool:
        return self._supervisor.can_sharpen_gradient()

    def sharpen_gradient(self) -> bool:
        return self._supervisor.sharpen_gradient()

    def retreat(self) -> None:
        """Put x back at the anchor."""
        self._vectors.retreat()

    def renew_diagonal(self) -> None:
        it = self.it
        it.memory.yy, it.diagonal_age = self._vectors.renew_diagonal(it.pairs), 0

    def forget_diagonal(self) -> None:
        self._vectors.forget_diagonal()
        self.it.diagonal_age = None

    def count_iteration(self, line: Line, restart: bool, rough: bool | None = None) -> None:
        it = self.it
        it.nit, it.nrestart, it.noise = it.nit + 1, it.nrestart + restart, line.seen_noise
        # A noise that was guessed beside a large first f must not hide real progress.
        noise = min(line.noise, self.precision.most_noise(it.f))
        note_progress(it, self.reading.gmax, noise, it.estimated and not restart, rough)
        self._supervisor.observe(it)

    def _advance(self, turn: Turn, step: float, slide: float, anchor: Point | None) -> None:
        it, method, r = self.it, self.method, self.reading
        # The last step of a run is seldom an exact one, and its pair would never be used.
        is_last = method.has_memory and not slide and self.trial and self.trial.solved
        worth_keeping = turn.restart and not (turn.steepest or is_last)
        keep = keeping.order_to_keep(method, it, r) if worth_keeping else None
        anchor_step = None if anchor is None else anchor.step
        slot = self._vectors.advance(
            Move(step, slide, turn.direction, turn.of_pairs, turn.first_trial, keep, anchor_step)
        )
        it.first_trial, it.theta, it.steepest = turn.first_trial, turn.theta, turn.steepest
        if turn.steepest:
            it.pair, it.memory = None, Memory()
        elif keep and slot is not None:
            keeping.note_kept(method, it, r, step / (1 + slide), keep, slot)
            it.most_pairs = max(it.most_pairs, slot + 1)
        it.slides = it.slides + 1 if slide else 0
        it.anchor_f = it.anchor_f if anchor is None else anchor.f
        self.trial, self.has_moved = None, True

    def _read(self, probe: Probe) -> Reading:
        r = self.reading = self._vectors.evaluate(probe)
        if self.method.preconditioned:
            require_sound_preconditioner(r, self.precision, self.method.bounded)
        return r

    def _check_interruption(self) -> None:
        if (status := self._supervisor.interruption()) is not None:
            raise HaltError(status)
