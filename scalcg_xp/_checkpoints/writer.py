"""Writing a run's state to disk as it goes, and when it is cut short."""

import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import FrameType

from scalcg_xp._checkpoints.state import State
from scalcg_xp._distributed import ProcessGroup


class Writer:
    def __init__(
        self, path: Path, interval: float, group: ProcessGroup, capture: Callable[[], State | None]
    ) -> None:
        """`capture` gives the current state, or None while there is no whole one."""
        self._path = path
        self._interval = interval
        self._group = group
        self._capture = capture
        self._due_at: float | None = None  # None until a write has worked
        self._signalled: BaseException | None = None
        self._inconsistent = False

    def write_if_due(self) -> None:
        if self._due_at is not None:
            if time.monotonic() >= self._due_at:
                self._group.request_checkpoint()
            if not self._group.checkpoint_requested():
                return
        try:
            self._write()
        except OSError as error:
            if self._due_at is None:  # a bad path fails now, and not hours from now
                raise
            # The run is worth more than its backup, and the last good file stands.
            warnings.warn(f"{error} The run goes on.", RuntimeWarning, stacklevel=2)
        self._due_at = time.monotonic() + self._interval

    def raise_if_signalled(self) -> None:
        error, self._signalled = self._signalled, None
        if error is not None:
            self._group.fail(error)

    @contextmanager
    def protecting(self, in_objective: Callable[[], bool]) -> Iterator[None]:
        """Write the state however the block ends."""
        with self._deferring_signals(in_objective):
            try:
                yield
            finally:
                try:
                    if self._group.synchronized and self._due_at is not None:
                        self._write()
                except OSError as error:
                    warnings.warn(str(error), RuntimeWarning, stacklevel=2)
        if self._signalled is not None and self._group.size == 1:
            raise self._signalled

    def _write(self) -> None:
        state = None if self._inconsistent else self._capture()
        if not all(self._group.gather(state is not None)):
            return
        # No rank replaces its file until all have a new one, so the set stays whole.
        assert state is not None
        with ExitStack() as stack:
            with self._group.together():
                commit = stack.enter_context(state._writing(self._path))
            with self._group.together():
                commit()

    @contextmanager
    def _deferring_signals(self, in_objective: Callable[[], bool]) -> Iterator[None]:
        """Hold Ctrl-C and SIGTERM back while the vectors may be half updated."""

        def handle(number: int, frame: FrameType | None) -> None:
            error = KeyboardInterrupt() if number == signal.SIGINT else SystemExit(128 + number)
            if self._signalled is not None:
                self._inconsistent = True  # the second signal does not wait
                raise error
            if in_objective() and self._group.size == 1:
                raise error
            self._signalled = error

        defaults = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}
        on_main = threading.current_thread() is threading.main_thread()
        # A handler of the caller's own is left alone.
        ours = [
            number
            for number in defaults
            if on_main and signal.getsignal(number) == defaults[number]
        ]
        previous = {number: signal.signal(number, handle) for number in ours}
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler)
