"""Spreading a loop over the CPU's cores."""

import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

# The fewest elements in a chunk. Its work then outweighs the call from Python.
_SMALLEST_CHUNK = 1 << 15
# The most chunks of a pass, and so the most rows of partial sums. It keeps 64 threads busy.
_MOST_CHUNKS = 128
# Threads are kept in use while a pass takes at most this share of one thread's time. The margin
# below 1 allows for the noise of the clocks.
_WORTH_SHARING = 0.85
# The most serial passes before threads are tried again.
_MOST_SERIAL_PASSES = 256


def thread_count() -> int:
    for variable in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        value = os.environ.get(variable, "")
        if value.isdecimal() and int(value) > 0:
            return int(value)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class ChunkRunner:
    """Runs a loop over the chunks of a vector, on threads that belong to one solve.

    No pool is shared, so nested and forked solves are safe. The chunks depend on n alone, so sums
    do not depend on the number of threads. The runner may therefore time each threaded pass, and
    use one thread for a while if more were no faster. That happens on short passes, and while the
    threads of BLAS or torch still spin on the other cores.
    """

    def __init__(self, n: int, smallest_chunk: int = _SMALLEST_CHUNK) -> None:
        size = smallest_chunk * max(1, -(-n // (smallest_chunk * _MOST_CHUNKS)))
        self.chunks = [(k, i, min(i + size, n)) for k, i in enumerate(range(0, n, size))]
        self._helpers = min(thread_count(), len(self.chunks) // 2) - 1
        self._pool: ThreadPoolExecutor | None = None
        self._backoff = 0  # serial passes to make after the next slow threaded one
        self._serial_left = 0

    def run(self, loop: Callable[..., None], *arguments: Any) -> None:
        """Call `loop` with each chunk's number, start and stop, and then the arguments."""
        if self._helpers < 1 or self._serial_left > 0:
            self._serial_left -= 1
            for chunk in self.chunks:
                loop(*chunk, *arguments)
            return
        # A cancelled helper lingers in the pool's queue, and must not keep the arrays alive.
        waiting = [(*chunk, *arguments) for chunk in reversed(self.chunks)]
        self._share(loop, waiting)

    def _share(self, loop: Callable[..., None], waiting: list[tuple[Any, ...]]) -> None:
        def drain() -> int:
            for done in range(len(self.chunks)):
                try:
                    call = waiting.pop()
                except IndexError:
                    return done
                loop(*call)
            return len(self.chunks)

        started = time.perf_counter()
        self._pool = self._pool or ThreadPoolExecutor(self._helpers, "scalcg_xp")
        helpers = [self._pool.submit(drain) for _ in range(self._helpers)]
        working = time.thread_time()
        done = drain()
        working = time.thread_time() - working
        for helper in helpers:
            if not helper.cancel():
                helper.result()
        if done and working:  # some systems' clock for threads is too coarse to say
            alone = working / done * len(self.chunks)
            self._judge((time.perf_counter() - started) / alone)

    def _judge(self, share_of_time: float) -> None:
        """One slow pass changes nothing. After more, stay serial until they cost only a few
        percent.
        """
        if share_of_time < _WORTH_SHARING:
            self._backoff //= 2
        else:
            self._serial_left = self._backoff
            longer = max(3 * self._backoff + 1, int(30 * (share_of_time - 1)))
            self._backoff = min(longer, _MOST_SERIAL_PASSES)

    def shut_down(self) -> None:
        if self._pool is not None:
            self._pool.shutdown()
            self._pool = None
