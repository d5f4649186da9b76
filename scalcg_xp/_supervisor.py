"""Everything that happens around the iterations: limits, observers and checkpoints."""

import math
import time
from collections.abc import Callable

from scalcg_xp._algorithm.iterate import Iterate
from scalcg_xp._arrays import Array
from scalcg_xp._checkpointing import Checkpointer
from scalcg_xp._objective import Objective
from scalcg_xp._observers import Callback, History, ProgressBar
from scalcg_xp._settings import Settings
from scalcg_xp._status import Status
from scalcg_xp._team import Team


class Supervisor:
    """Apart from writing a checkpoint, nothing here reads the device."""

    def __init__(
        self, settings: Settings, team: Team, objective: Objective, copy_of_x: Callable[[], Array]
    ) -> None:
        self._team = team
        self._objective = objective
        self._copy_of_x = copy_of_x
        maxtime = math.inf if settings.maxtime is None else settings.maxtime
        self._deadline = time.monotonic() + maxtime
        self._callback = None if settings.callback is None else Callback(settings.callback)
        self._bar = ProgressBar(settings.maxiter) if settings.progress and team.rank == 0 else None
        self.history = History() if settings.history else None
        self.points: list[Array] | None = [] if settings.return_all else None
        self.checkpointer: Checkpointer | None = None
        self.it: Iterate | None = None  # once the run has a valid one

    def evaluations_left(self) -> float:
        return self._objective.evaluations_left()

    def interruption(self) -> Status | None:
        if self.checkpointer:
            self.checkpointer.raise_if_signalled()
        if time.monotonic() >= self._deadline:
            self._team.request_stop(Status.MAXTIME)
        return self._team.stop

    def observe(self, it: Iterate) -> None:
        starting, self.it, nfev = self.it is None, it, self._objective.nfev
        if self.history:
            self.history.add(it, nfev)
        if self.points is not None:
            self.points.append(self._copy_of_x())
        if self._bar:
            self._bar.show(it, nfev)
        if self.checkpointer:
            self.checkpointer.write_if_due()
        if self._callback and not starting:
            try:
                self._callback(self._copy_of_x, it, nfev)
            except StopIteration:
                self._team.request_stop(Status.CALLBACK)
            except BaseException as error:
                self._team.fail(error)

    def close(self) -> None:
        if self._bar:
            self._bar.close()
