import sys

import pytest

# The test extra has CuPy and NVRTC on Linux only.
collect_ignore_glob = [] if sys.platform == "linux" else ["test_*.py"]


@pytest.fixture
def gpu():
    from tests.cuda import stand_in

    with stand_in.installed() as machine:
        yield machine
