"""Everything that happens around the iterations: limits, observers and checkpoints."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext

from scalcg_xp._algorithm import Iterate
from scalcg_xp._basics.arrays import Array
from scalcg_xp._basics.status import Status
from scalcg_xp._checkpoints import Writer
from scalcg_xp._distributed import ProcessGroup
from scalcg_xp._input import Settings, Variables
from scalcg_xp._objective import Objective
from scalcg_xp._reporting.observers import Callback, History, ProgressBar
from scalcg_xp._reporting.result import Result


class Monitor:
    """Apart from writing a checkpoint, nothing here reads the device."""

    def __init__(
        self,
        settings: Settings,
        group: ProcessGroup,
        objective: Objective,
        variables: Variables,
        flat_copy: Callable[[], Array],
        writer: Writer | None,
    ) -> None:
        self._group = group
        self._prints = settings.disp and group.rank == 0
        self._objective = objective
        self._variables, self._flat_copy = variables, flat_copy
        maxtime = math.inf if settings.maxtime is None else settings.maxtime
        self._deadline = time.monotonic() + maxtime
        self._callback = None if settings.callback is None else Callback(settings.callback)
        self._bar = ProgressBar(settings.maxiter) if settings.progress and group.rank == 0 else None
        self._history = History() if settings.history else None
        self._points: list[Array] | None = [] if settings.return_all else None
        self._writer = writer
        self._observed = any(
            (self._callback, self._bar, self._history, settings.return_all, writer)
        )
        limits = settings.maxfev, settings.maxtime, self._callback, writer
        self.can_stop = group.size > 1 or any(limit is not None for limit in limits)
        self.latest_f = math.nan
        self.it: Iterate | None = None  # once the run has a valid one

    @contextmanager
    def running(self) -> Iterator[None]:
        """Keep the checkpoint, however the block ends."""
        writer = self._writer
        with writer.protecting(lambda: self._objective.running) if writer else nullcontext():
            if writer and self.it:
                writer.write_if_due()
            yield

    def evaluations_left(self) -> float:
        return self._objective.evaluations_left()

    def interruption(self) -> Status | None:
        if self._writer:
            self._writer.raise_if_signalled()
        if time.monotonic() >= self._deadline:
            self._group.request_stop(Status.MAXTIME)
        return self._group.stop

    def can_refine_gradient(self) -> bool:
        return self._objective.can_refine()

    def refine_gradient(self, fully: bool) -> bool:
        return self._objective.refine(fully)

    def gradient_error(self, unsettled: bool) -> float:
        error = self._objective.gradient_error
        return 0.0 if error is None else error.of_unsettled if unsettled else error.of_all

    def accept_latest(self) -> None:
        self._objective.aux_at_x = self._objective.aux

    def observe(self, it: Iterate) -> None:
        self._objective.save_differences()
        starting, self.it, nfev = self.it is None, it, self._objective.nfev
        if not self._observed:
            return
        if self._history:
            self._history.add(it, nfev)
        if self._points is not None:
            self._points.append(self._copy_of_x())
        if self._bar:
            self._bar.show(it, nfev)
        if self._writer:
            self._writer.write_if_due()
        if self._callback and not starting:
            try:
                self._variables.call(self._callback, self._copy_of_x, it, self._objective)
            except StopIteration:
                self._group.request_stop(Status.CALLBACK)
            except BaseException as error:
                self._group.fail(error)

    def _copy_of_x(self) -> Array:
        with self._variables.scope():
            return self._variables.unflatten(self._flat_copy())

    def report(self, result: Result) -> Result:
        """Add what was recorded to the result, and print it if asked to."""
        if self._history:
            result.history = self._history.columns()
        if self._points is not None:
            result["allvecs"] = self._points
        if self._prints:
            counts = f"{result.nit} iterations, {result.nfev} evaluations"
            print(f"{result.message}\nf = {result.fun:.10g}, {counts}")
        return result

    def close(self) -> None:
        if self._bar:
            self._bar.close()
