"""The processes that share a run."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import TypeVar, cast

from scalcg_xp._basics.memory import is_out_of_memory
from scalcg_xp._basics.status import Status
from scalcg_xp._vectors import LocalLayer, Table, Total, Toward, VectorLayer

_T = TypeVar("_T")


class ProcessGroup:
    """A single process. `MpiGroup` overrides what takes communication."""

    rank = 0
    size = 1
    gathers_all = True  # `gather` reaches every process that must take the same decisions
    fails_at_once = True  # otherwise a process goes on after an error, until it can tell the others
    synchronized = True  # every process is at the same place, so a collective call is safe

    def __init__(self) -> None:
        self.stop: Status | None = None
        self._checkpoint = False

    def share(self, layer: LocalLayer) -> VectorLayer:
        """The layer over everybody's variables."""
        return layer

    def gather(self, value: _T) -> list[_T]:
        return [value]

    @contextmanager
    def together(self) -> Iterator[None]:
        """If the block raises anywhere, it raises everywhere."""
        yield

    def fail(self, error: BaseException) -> None:
        """Raise `error` as soon as everybody can be told."""
        raise error

    def ran_out_of_memory(self, error: Exception) -> bool:
        """Whether that is the cause of `error`, and every process knows so and can go on."""
        return is_out_of_memory(error)

    def request_stop(self, status: Status) -> None:
        """Set `stop` as soon as everybody can be told."""
        self.stop = self.stop or status

    def request_checkpoint(self) -> None:
        self._checkpoint = True

    def checkpoint_requested(self) -> bool:
        requested, self._checkpoint = self._checkpoint, False
        return requested

    def attribution(self, status: Status) -> str:
        """A sentence that names the ranks which caused this ending, if there are ranks."""
        return ""


class SplitGroup(ProcessGroup):
    """Several processes. It is also the vector layer over all their variables."""

    _local: LocalLayer

    def share(self, layer: LocalLayer) -> VectorLayer:
        self._local, self.metric = layer, layer.metric
        return cast(VectorLayer, self)

    @contextmanager
    def _locally(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self.fail(error)

    def copy(self, source: str, target: str) -> None:
        with self._locally():
            self._local.copy(source, target)

    def turn(self, toward: Toward | None) -> None:
        with self._locally():
            self._local.turn(toward)

    def refit(self, pairs: int) -> Table | None:
        return self.summed(partial(self._local.refit, pairs))

    def summed(self, work: Callable[[Total], Table | None]) -> Table | None:
        raise NotImplementedError
