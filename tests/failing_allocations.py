"""Making each allocation of a short run fail in turn."""

import itertools

import numpy as np
import pytest

from scalcg_xp import Bounds, minimize
from scalcg_xp._basics.arrays import to_host

WEIGHTS, X0 = np.logspace(0, 1, 6), np.linspace(-1, 2, 6)
OPTIONS = {
    "plain": {"memory": 2},
    "bounds and max_step": {"memory": 2, "bounds": Bounds(-1, 2), "max_step": 0.7},
    "precond": {"memory": 2, "precond": lambda v: v / 5},
    "full": {"memory": "full"},
    "paper": {"method": "scalcg"},
}


def on_host(x):
    """Least at x = 1."""
    return float(WEIGHTS @ np.cosh(x - 1)), WEIGHTS * np.sinh(x - 1)


class Allocator:
    """Call it before each allocation. It fails at one of those from the first evaluation on."""

    def __init__(self, error):
        self._error, self._left, self.has_failed = error, None, False

    def __call__(self):
        if self._left is not None:
            self._left -= 1
            if self._left == -1:
                self.has_failed = True
                raise self._error()

    def run(self, site, failing, **options):
        def objective(x):
            if self._left is None:
                self._left = failing
            f, g = on_host(to_host(x))
            return f, site.array(g)

        self._left, self.has_failed = None, False
        try:
            return site.minimize(objective, site.array(X0), **options)
        finally:
            self._left = None


def fail_each_in_turn(allocator, site, monkeypatch, options, maxiter=4):
    """Returns how many allocations there were."""
    monkeypatch.setattr("scalcg_xp._vectors.pairs._SMALL_SLAB_BYTES", 0)
    monkeypatch.setattr("scalcg_xp._metrics.learning.shadow.UPDATES_PER_RENEWAL", 2)
    for failing in itertools.count():
        result = allocator.run(site, failing, maxiter=maxiter, **options)
        x = to_host(result.x)
        assert (result.nit, result.fun) == (maxiter, on_host(x)[0]), failing
        assert result.fun < on_host(X0)[0]
        assert result.state._header.iterate.gmax0 == pytest.approx(
            3 if "bounds" in options else abs(on_host(X0)[1]).max()
        )
        rest = minimize(on_host, X0, jac=True, state=result.state, gtol=1e-3, **options)
        assert rest.success, failing
        if not allocator.has_failed:
            return failing
    return None
