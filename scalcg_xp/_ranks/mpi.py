"""A run whose variables are split over MPI ranks.

Each evaluation makes one collective call, which gathers every rank's reading and requests.
All ranks add the readings up in the same order, so they decide alike to the last bit.
"""

import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NoReturn, TypeVar

import numpy as np

from scalcg_xp._ranks.team import Team
from scalcg_xp._status import Status
from scalcg_xp._vectors import MAXIMA, Move, Reading, VectorLayer

_T = TypeVar("_T")

_FIELDS = len(Reading._fields)
_FAILED, _STOP, _CHECKPOINT = range(_FIELDS, _FIELDS + 3)
_GMAX, _F = Reading._fields.index("gmax"), Reading._fields.index("f")

_LEAST_PATIENCE_SECONDS = 15.0
_FIRST_PATIENCE_SECONDS = 60.0


class Ranks(Team):
    """The team, and also its vector layer."""

    _local: VectorLayer

    def __init__(self, comm: Any) -> None:
        if not hasattr(comm, "Iallgather"):
            raise TypeError(
                f"comm must be an mpi4py communicator, such as MPI.COMM_WORLD, not {comm!r:.60}."
            )
        super().__init__()
        self._comm = comm
        self.rank, self.size = comm.Get_rank(), comm.Get_size()
        self._row = np.zeros(_CHECKPOINT + 1)
        self._table = np.zeros((self.size, self._row.size))
        self._error: BaseException | None = None
        self._stopped_by: list[int] = []
        self._slowest_evaluation = 0.0

    def share(self, layer: VectorLayer) -> VectorLayer:
        self._local = layer
        return self

    def evaluate(self, step: float, paired: bool) -> Reading:
        started, self.in_step = time.monotonic(), False
        try:
            self._row[:_FIELDS] = self._local.evaluate(step, paired)
        except BaseException as error:
            self.fail(error)
        self._exchange()
        self.in_step = True
        self._slowest_evaluation = max(self._slowest_evaluation, time.monotonic() - started)
        table = self._table
        if table[:, _FAILED].any():
            self._raise_any_failure()
        if self.stop is None and (stop := table[:, _STOP].max()):
            self.stop = Status(int(stop))
            self._stopped_by = np.flatnonzero(table[:, _STOP] == stop).tolist()
        self._checkpoint |= bool(table[:, _CHECKPOINT].any())
        with np.errstate(all="ignore"):
            maxima, sums = table[:, :MAXIMA].max(axis=0), table[:, MAXIMA:_FIELDS].sum(axis=0)
        return Reading(*maxima.tolist(), *sums.tolist())

    def advance(self, move: Move) -> None:
        try:
            self._local.advance(move)
        except Exception as error:
            self.fail(error)

    def retreat(self) -> None:
        try:
            self._local.retreat()
        except Exception as error:
            self.fail(error)

    def gather(self, value: _T) -> list[_T]:
        return list(self._comm.allgather(value))

    @contextmanager
    def together(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            self.fail(error)
        self._raise_any_failure()

    def fail(self, error: BaseException) -> None:
        self._error = self._error or error

    def request_stop(self, status: Status) -> None:
        self._row[_STOP] = self._row[_STOP] or status

    def request_checkpoint(self) -> None:
        self._row[_CHECKPOINT] = 1

    def checkpoint_requested(self) -> bool:
        if requested := super().checkpoint_requested():
            self._row[_CHECKPOINT] = 0
        return requested

    def blame(self, status: Status) -> str:
        ranks = self._stopped_by if status is self.stop else []
        if status is Status.NOT_FINITE:
            ranks = np.flatnonzero(~np.isfinite(self._table[:, [_GMAX, _F]]).all(axis=1)).tolist()
        return f" This came from {', '.join(f'rank {rank}' for rank in ranks)}." if ranks else ""

    def _exchange(self) -> None:
        self._row[_FAILED] = self._error is not None
        # Non-blocking, so that a failed rank can give up on the others.
        request = self._comm.Iallgather(self._row, self._table)
        if self._error is None:
            request.Wait()
            return
        patience = max(_LEAST_PATIENCE_SECONDS, 5 * self._slowest_evaluation)
        deadline = time.monotonic() + (
            patience if self._slowest_evaluation else _FIRST_PATIENCE_SECONDS
        )
        while not request.Test():
            if time.monotonic() > deadline:
                self._abort(self._error)
            time.sleep(0.001)

    def _abort(self, error: BaseException) -> NoReturn:
        """The others are stuck inside the objective, waiting for a message from this rank."""
        traceback.print_exception(error)
        print(
            f"scalcg_xp: rank {self.rank} failed ({error!r}), and the other ranks are still "
            "inside the objective. Aborting the job.",
            file=sys.stderr,
            flush=True,
        )
        self._comm.Abort(1)
        raise error

    def _raise_any_failure(self) -> None:
        error, self._error = self._error, None
        report = None if error is None else (isinstance(error, OSError), f"{error!r}")
        reports = {rank: found for rank, found in enumerate(self.gather(report)) if found}
        if error is not None:
            error.add_note(f"This happened on rank {self.rank}.")
            raise error
        if reports:
            # A failed write must be the same kind of error everywhere, to be handled alike.
            kind = OSError if all(of_disk for of_disk, _ in reports.values()) else RuntimeError
            raise kind(
                "; ".join(f"rank {rank} failed: {why}" for rank, (_, why) in reports.items())
            )
