"""A run whose variables are split over MPI ranks.

Each evaluation makes one collective call, which gathers every rank's inner products and its
requests to stop or to write a checkpoint. A refit of the metric makes a few more. All ranks add the
products up in the same order, so they take the same decisions.
"""

import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NoReturn, TypeVar

import numpy as np

from scalcg_xp._basics.memory import is_out_of_memory
from scalcg_xp._basics.status import Status
from scalcg_xp._distributed.group import SplitGroup
from scalcg_xp._vectors import (
    SCALARS,
    InnerProducts,
    Request,
    StepUpdate,
    Table,
    Total,
    merged,
)

_T = TypeVar("_T")

# A rank's row starts with its requests; its numbers follow.
_FAILED, _STOP, _CHECKPOINT, _NUMBERS = range(4)
_GMAX, _F = InnerProducts._fields.index("gmax"), InnerProducts._fields.index("f")

# How long a failed rank waits for the others before it aborts the job: at least the first of these,
# and the second during the first evaluation, which may include compiling.
_LEAST_PATIENCE_SECONDS = 15.0
_FIRST_PATIENCE_SECONDS = 60.0


class MpiGroup(SplitGroup):
    """The ranks of a communicator."""

    fails_at_once = False

    def __init__(self, comm: Any) -> None:
        if not hasattr(comm, "Iallgather"):
            raise TypeError(
                f"comm must be an mpi4py communicator, such as MPI.COMM_WORLD, not {comm!r:.60}."
            )
        super().__init__()
        self._comm = comm
        self.rank, self.size = comm.Get_rank(), comm.Get_size()
        self._requests = np.zeros(_NUMBERS)
        self._rows = np.zeros((self.size, SCALARS))
        self._error: BaseException | None = None
        self._stopped_by: list[int] = []
        self._out_of_memory = False  # that alone caused the error that all ranks have raised
        self._slowest_evaluation = 0.0

    def evaluate(self, request: Request) -> InnerProducts:
        ratio = 0.0
        if request.max_step:
            ratio, request = self._shorten(request), request._replace(max_step=None)
        started, size = time.monotonic(), SCALARS + 4 * request.pairs
        table = self._rows = self._pool(lambda: self._local.evaluate(request).numbers(), size)
        self._slowest_evaluation = max(self._slowest_evaluation, time.monotonic() - started)
        with np.errstate(all="ignore"):
            return InnerProducts.of(merged(table), ratio)

    def _shorten(self, request: Request) -> float:
        """All ranks must shorten d by one factor, which takes a collective call of its own."""
        local = self._local

        def own_ratio() -> Table:
            return np.array([float(local.step_ratio(request)) if local.space.size else 0.0])

        ratio = float(self._pool(own_ratio, 1).max())
        with self._locally():
            local.shorten(ratio)
        return ratio

    def advance(self, move: StepUpdate) -> int | None:
        with self._locally():
            return self._local.advance(move)
        # The next collective call must be of the same size everywhere.
        in_use, most = move.of_pairs.shape[1], self._local.space.v.pairs.limit
        if not (move.keep and most):
            return None
        return in_use if in_use < most else move.keep.slot

    def summed(self, work: Callable[[Total], Table | None]) -> Table | None:
        gram, self.synchronized = None, False
        try:
            gram = None if self._error else work(self._total)
        except BaseException as error:
            if self.synchronized:  # it came from `_total`, on every rank
                raise
            self.fail(error)
        total = self._total(np.zeros(0) if gram is None else gram)
        self.synchronized = True
        return None if gram is None else total

    def _total(self, sums: Table, replicas: bool = False) -> Table:
        """A rank that has failed calls this once more, and so meets the others in it."""
        shares = self.gather(None if self._error else sums)
        if any(share is None for share in shares):
            self.synchronized = True
            self._raise_any_failure()
        total: Table = np.sum(np.array(shares), axis=0)
        return total

    def _pool(self, numbers: Callable[[], Table], size: int) -> Table:
        """Every rank's numbers, in one collective call that carries the requests too."""
        row, table = np.zeros(_NUMBERS + size), np.zeros((self.size, _NUMBERS + size))
        self.synchronized = False
        try:
            row[_NUMBERS:] = numbers()
        except BaseException as error:
            self.fail(error)
        row[:_NUMBERS] = self._error is not None, *self._requests[_STOP:]
        self._exchange(row, table)
        self.synchronized = True
        failed, stop, checkpoint = table[:, :_NUMBERS].max(axis=0)
        if failed:
            self._raise_any_failure()
        if self.stop is None and stop:
            self.stop = Status(int(stop))
            self._stopped_by = np.flatnonzero(table[:, _STOP] == stop).tolist()
        self._checkpoint |= bool(checkpoint)
        return table[:, _NUMBERS:]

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

    def ran_out_of_memory(self, error: Exception) -> bool:
        known_to_all, self._out_of_memory = self._out_of_memory, False
        return known_to_all

    def request_stop(self, status: Status) -> None:
        self._requests[_STOP] = self._requests[_STOP] or status

    def request_checkpoint(self) -> None:
        self._requests[_CHECKPOINT] = 1

    def checkpoint_requested(self) -> bool:
        if requested := super().checkpoint_requested():
            self._requests[_CHECKPOINT] = 0
        return requested

    def attribution(self, status: Status) -> str:
        ranks = self._stopped_by if status is self.stop else []
        if status is Status.NOT_FINITE:
            ranks = np.flatnonzero(~np.isfinite(self._rows[:, [_GMAX, _F]]).all(axis=1)).tolist()
        return f" This came from {', '.join(f'rank {rank}' for rank in ranks)}." if ranks else ""

    def _exchange(self, row: Table, table: Table) -> None:
        # Non-blocking, so that a failed rank can give up on the others.
        request = self._comm.Iallgather(row, table)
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
        time.sleep(0.5)  # the launcher drops what it has not yet passed on
        self._comm.Abort(1)
        raise error

    def _raise_any_failure(self) -> None:
        error, self._error = self._error, None
        report = None if error is None else (_kind_of(error), f"{error!r}")
        reports = {rank: found for rank, found in enumerate(self.gather(report)) if found}
        kinds = {kind for kind, _ in reports.values()}
        self._out_of_memory = kinds == {MemoryError}
        if error is not None:
            error.add_note(f"This happened on rank {self.rank}.")
            raise error
        if reports:
            # A failed write must be the same kind of error everywhere, to be handled alike.
            kind = OSError if kinds == {OSError} else RuntimeError
            raise kind(
                "; ".join(f"rank {rank} failed: {why}" for rank, (_, why) in reports.items())
            )


def _kind_of(error: BaseException) -> type[Exception]:
    if is_out_of_memory(error):
        return MemoryError
    return OSError if isinstance(error, OSError) else RuntimeError
