"""Watching what the solver asks of CuPy's pool and of the simulated device."""

import gc
from contextlib import contextmanager
from types import SimpleNamespace
from unittest import mock

from scalcg_xp import minimize
from scalcg_xp._basics.fourier import forget_plans
from tests.simulator.events import Events

# A launch with so many bytes for each of fewer blocks leaves most of a GPU idle, and for long.
_LONG_BYTES, _FEW_BLOCKS = 1 << 19, 32


class WatchedPool:
    """One of CuPy's pools, with a peak, a count of refusals and a hook before each allocation."""

    def __init__(self, cupy):
        self._pool = cupy.cuda.MemoryPool()
        self.peak_bytes = self.refusals = 0
        self.before_allocation = None  # it may raise

    def __getattr__(self, name):
        return getattr(self._pool, name)

    def malloc(self, size):
        if self.before_allocation and size:
            self.before_allocation()
        try:
            memory = self._pool.malloc(size)
        except MemoryError:
            self.refusals += 1
            raise
        self.peak_bytes = max(self.peak_bytes, self._pool.used_bytes())
        return memory

    def leave(self, free_bytes):
        self._pool.free_all_blocks()
        self._pool.set_limit(size=self._pool.used_bytes() + free_bytes)

    def start_peak(self):
        """Returns the bytes now in use."""
        self.peak_bytes = self._pool.used_bytes()
        return self.peak_bytes


@contextmanager
def fresh_pool(cupy):
    pool = WatchedPool(cupy)
    forget_plans()
    gc.freeze()  # CuPy collects garbage as it drops its plans, which is slow after other tests
    with (
        cupy.cuda.using_allocator(pool.malloc),
        mock.patch.object(cupy, "get_default_memory_pool", return_value=pool),
    ):
        yield pool
    forget_plans()


def on_device(cupy, objective):
    """A NumPy objective for CuPy's arrays. It compiles nothing, and rounds as on the host."""

    def there(x):
        f, g = objective(x.get())
        return float(f), cupy.asarray(g)

    return there


def between_evaluations(events, objective, x0, **options):
    """The result; and the solver's events before each call of the objective, and after the last."""
    stretches = []

    def watched(x):
        stretches.append(events.take())
        returned = objective(x)
        events.clear()
        return returned

    events.clear()
    result = minimize(watched, x0, **{"jac": True} | options)
    return result, [*stretches, events.take()]


def joined(stretches):
    return Events(event for stretch in stretches for event in stretch)


def places(events):
    """The devices and streams of the launches."""
    return {(event.device, event.stream) for event in events.launches}


def long_on_few_blocks(events):
    return [
        (event.kernel, event.blocks, event.amount)
        for event in events.launches
        if 0 < event.blocks < _FEW_BLOCKS and event.amount > _LONG_BYTES * event.blocks
        if event.kernel not in ("measure", "gram")  # their threads take a fixed number of terms
    ]


def slow_to_compile(events):
    """The reductions for which CuPy compiles CUB's headers, which takes seconds for each."""
    return {event.kernel for event in events.of("launch") if "_cub_" in event.kernel}


def pretend_rocm(cupy, monkeypatch):
    """To our code. CuPy's compiler holds the true module, and so goes on with NVRTC."""
    runtime = SimpleNamespace(**vars(cupy.cuda.runtime) | {"is_hip": True})
    monkeypatch.setattr(cupy.cuda, "runtime", runtime)
