"""Small objectives with known answers, and tools to watch a run."""

import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parent.parent
WEIGHTS = np.arange(1.0, 6.0)


def quadratic(x):
    """Least at x = 1, where it is 0."""
    weights = WEIGHTS.astype(x.dtype)
    return np.sum(weights * (x - 1) ** 2) / 2, weights * (x - 1)


def scaled(objective, factor=1.0, offset=0.0):
    def changed(x):
        with np.errstate(all="ignore"):
            f, g = objective(x)
            return factor * f + offset, factor * g

    return changed


def cosh_sum(x):
    with np.errstate(over="ignore"):
        return np.sum(np.cosh(WEIGHTS * x)), WEIGHTS * np.sinh(WEIGHTS * x)


class Logged:
    """Keeps copies of every point, value and gradient."""

    def __init__(self, objective):
        self._objective = objective
        self.calls = []

    def __call__(self, x):
        point = x.copy()
        with np.errstate(all="ignore"):
            f, g = self._objective(x)
        self.calls.append((point, float(f), np.array(g, dtype=x.dtype)))
        return f, g

    def assert_honest(self, result):
        """The guarantees that hold however a run ends."""
        assert result.nfev == len(self.calls)
        assert np.isfinite(result.x).all()
        assert result.fun <= self.calls[0][1]
        assert any(
            np.array_equal(x, result.x) and f == result.fun and np.array_equal(g, result.jac)
            for x, f, g in self.calls
        )


def run_python(*arguments, check=True, **options):
    job = subprocess.run(
        [sys.executable, *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=300,
        **{"cwd": ROOT} | options,
    )
    assert not (check and job.returncode), job.stdout + job.stderr
    return job


def run_script(script, **options):
    return run_python("-c", textwrap.dedent(script), **options)
