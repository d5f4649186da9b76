"""Spreading a loop over the CPU's cores."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

_SMALLEST_CHUNK = 1 << 15
_MOST_CHUNKS = 128


def thread_count() -> int:
    for variable in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        value = os.environ.get(variable, "")
        if value.isdecimal() and int(value) > 0:
            return int(value)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class Crew:
    """The threads of one solve. Sharing none makes nested and forked solves safe.

    The chunks depend on n alone, so sums do not depend on the number of threads. Each thread
    takes the next chunk when it is free, so one that competes with BLAS delays nobody.
    """

    def __init__(self, n: int) -> None:
        size = _SMALLEST_CHUNK * max(1, -(-n // (_SMALLEST_CHUNK * _MOST_CHUNKS)))
        self.chunks = [slice(start, start + size) for start in range(0, n, size)]
        self._helpers = min(thread_count(), len(self.chunks) // 2) - 1
        self._pool: ThreadPoolExecutor | None = None

    def run(self, work: Callable[[int, slice], None]) -> None:
        """Call `work` with each chunk's number and slice."""
        waiting = list(enumerate(self.chunks))[::-1]

        def drain() -> None:
            while True:
                try:
                    number, chunk = waiting.pop()
                except IndexError:
                    return
                work(number, chunk)

        if self._helpers < 1:
            return drain()
        self._pool = self._pool or ThreadPoolExecutor(self._helpers, "scalcg_xp")
        helpers = [self._pool.submit(drain) for _ in range(self._helpers)]
        drain()
        for helper in helpers:
            helper.result()
        return None

    def dismiss(self) -> None:
        if self._pool is not None:
            self._pool.shutdown()
            self._pool = None
