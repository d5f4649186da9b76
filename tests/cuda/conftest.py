import sys

import pytest

from scalcg_xp._basics.cuda import load
from tests import simulator
from tests.cuda.watching import fresh_pool

# The test extra has CuPy and NVRTC on Linux only.
collect_ignore_glob = [] if sys.platform == "linux" else ["test_compilation.py"]


@pytest.fixture
def edit_source(cupy, monkeypatch):
    """Call it with a function, which then edits or rejects the source of our modules."""

    def install(edit):
        def edited_module(code, **options):
            return real_module(code=edit(code), **options)

        monkeypatch.setattr(cupy, "RawModule", edited_module)
        load.cache_clear()

    real_module = cupy.RawModule
    yield install
    load.cache_clear()


@pytest.fixture
def no_compiler(edit_source):
    def fail(source):
        raise OSError("no NVRTC")

    edit_source(fail)


@pytest.fixture
def pool(cupy):
    """An empty pool, of which each test may set the limit, in the place of CuPy's default."""
    with fresh_pool(cupy) as found:
        yield found


@pytest.fixture(params=[False, True], ids=["forwards", "backwards"])
def thread_order(request, monkeypatch):
    """Each of the simulator's two. A real card has its own, and so just runs the test twice."""
    monkeypatch.setattr(simulator.settings, "backwards", request.param)
