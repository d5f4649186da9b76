"""What a GPU waits for: the solver's own Python, timed with CUDA kernels that do nothing.

A run on NumPy is recorded. Its inner products are then played back, while the real launch code
packs its arguments for each pass. This needs neither a GPU nor CuPy.
"""

import statistics
import time
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any
from unittest import mock

import numpy as np

from scalcg_xp import minimize, problems
from scalcg_xp._basics.adapters import Adapter
from scalcg_xp._basics.arrays import Array
from scalcg_xp._basics.cuda import C_TYPES
from scalcg_xp._kernels import Choice
from scalcg_xp._kernels.cuda import kernels as cuda_kernels
from scalcg_xp._kernels.portable.kernels import PortableKernels
from scalcg_xp._run import run
from scalcg_xp._vectors import InnerProducts, Request, Table
from scalcg_xp._vectors.kernels import Vectors

_N = 4900  # large enough for float32 pairs, as on a GPU; the launch code does not depend on it
_ITERATIONS, _UNTIMED, _REPEATS = 80, 30, 9


class _Recorder(PortableKernels):
    def __init__(self, like: Array) -> None:
        super().__init__(np, like)
        self.results: list[Any] = []

    def measure(self, v: Vectors, f: Array | float, request: Request) -> InnerProducts:
        self.results.append(products := super().measure(v, f, request))
        return products

    def renew(self, v: Vectors, pairs: int) -> Table:
        self.results.append(gram := super().renew(v, pairs))
        return gram


class _Idle(cuda_kernels.CudaKernels):
    def __init__(self, like: Array, results: Iterator[Any]) -> None:
        types = f"{C_TYPES[like.dtype.itemsize]},float"
        names = (
            "trial",
            "advance",
            "renew",
            "gram",
            cuda_kernels.measure_instantiation(types, False),
        )
        nothing = dict.fromkeys(names, lambda grid, block, arguments: None)
        described = SimpleNamespace(
            shape=like.shape, dtype=like.dtype, device=SimpleNamespace(id=0)
        )
        with mock.patch.object(cuda_kernels, "load", return_value=nothing):
            super().__init__(np, described, "float32")
        self._results = results

    def measure(self, v: Vectors, f: Array | float, request: Request) -> InnerProducts:
        super().measure(v, f, request)
        products: InnerProducts = next(self._results)
        return products

    def renew(self, v: Vectors, pairs: int) -> Table:
        super().renew(v, pairs)
        gram: Table = next(self._results).copy()
        return gram

    def _total(self, partials: Array, *others: Any) -> Table:
        return np.zeros(len(partials))


def host_seconds(pairs: int) -> float:
    """For one evaluation, with this many pairs in use: the median of several runs' means."""
    problem = problems.get("nondquar" if pairs else "torsion", _N)

    def solve(kernels: Any, objective: Any) -> Any:
        choice = Choice(kernels, Adapter(), "fused")
        with (
            mock.patch.object(run, "choose_kernels", return_value=choice),
            mock.patch.object(cuda_kernels, "_address", id),
        ):
            options: dict[str, Any] = {"memory": pairs, "precond": "diagonal"}
            return minimize(objective, problem.x0, jac=True, gtol=0, maxiter=_ITERATIONS, **options)

    recorder, means = _Recorder(problem.x0), []
    recorded = solve(recorder, problem)
    for _ in range(_REPEATS):
        calls: list[float] = []

        def clock(x: Array, calls: list[float] = calls) -> tuple[float, Array]:
            calls.append(time.perf_counter())
            return 0.0, problem.x0

        if solve(_Idle(problem.x0, iter(recorder.results)), clock).fun != recorded.fun:
            raise RuntimeError("The run that was played back took another course.")
        means.append(float(np.diff(calls[_UNTIMED:]).mean()))
    return statistics.median(means)
