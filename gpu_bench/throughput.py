"""The solver's own time per iteration, objective excluded.

Every solver runs on torsion, where scalcg+ keeps no pair, or with --pairs on NONDQUAR, where it
keeps one at nearly every step. The first iterations, which fill the memories and compile kernels,
are not timed.
"""

import argparse
import importlib.util
import math
import statistics
import time
from collections.abc import Callable
from functools import partial
from itertools import islice
from typing import Any

from gpu_bench import optax_peer, solvers
from gpu_bench.arrays import BACKENDS, clock_for, gpu_name, timed_problem, torch_has_cuda
from gpu_bench.meter import FinishedError, Meter, Objective
from gpu_bench.solvers import Solver
from gpu_bench.tables import print_machine, print_table, size
from scalcg_xp import Bounds, get_backend, minimize

_WARM_UP = 12
_SECONDS_PER_SIZE = 30
_FUSED, _COPY = "scalcg+ fused", "vector copy"

# With no pair, if the first trial is accepted: 3 read to measure; 4 read and 4 written to advance.
VECTORS_MOVED = 11

Clock = Callable[[], float]


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--backend", choices=BACKENDS, default="numpy")
    parser.add_argument("--dtype", choices=("float64", "float32"), default="float64")
    parser.add_argument("--n", type=size, nargs="+", default=[10**k for k in range(3, 8)])
    parser.add_argument("--pairs", type=int, default=0, help="time scalcg+ with this many in use")
    parser.add_argument("--iterations", type=int, default=20, help="timed in each run")
    parser.add_argument(
        "--repeats", type=int, default=21, help="at most, in 30 s for each n; the median is shown"
    )


def run(arguments: argparse.Namespace) -> None:
    backend, sizes = arguments.backend, sorted(arguments.n)
    get_backend(backend)  # fails with the remedy
    print_machine()
    if backend == "cupy":
        print(gpu_name())
    contenders = solvers.available(*_contenders(backend, arguments.pairs))
    seconds: dict[str, list[float]] = {}
    for n in sizes:
        timers = _timers(contenders, n, arguments)
        # Taking turns spreads the machine's slow moments over all solvers.
        rounds: list[dict[str, float]] = []
        deadline = time.monotonic() + _SECONDS_PER_SIZE
        while not rounds or (len(rounds) < arguments.repeats and time.monotonic() < deadline):
            rounds.append({name: timer() for name, timer in timers.items()})
        for name in timers:
            seconds.setdefault(name, []).append(statistics.median(r[name] for r in rounds))
    header = ["", *(f"n = {n:.0e}" for n in sizes)]
    title = f"Own time per iteration in ms, on {backend} arrays, {arguments.dtype}"
    title += f", with {arguments.pairs} pairs in scalcg+" * bool(arguments.pairs)
    print_table(title, header, ([name, *(1e3 * s for s in row)] for name, row in seconds.items()))
    for reference in (_FUSED, "scalcg+ portable"):
        if reference in seconds:
            rows = [
                [name, *(a / b for a, b in zip(row, seconds[reference], strict=True))]
                for name, row in seconds.items()
                if name not in (reference, _COPY)
            ]
            print_table(f"The same, as a multiple of {reference}", header, rows)
    if _FUSED in seconds and not arguments.pairs:
        _print_bandwidth(header, sizes, seconds, arguments)


def _contenders(backend: str, pairs: int) -> list[Solver]:
    own = [
        solvers.ours(f"scalcg+ {k}", kernels=k, memory=pairs or "auto")
        for k in ("fused", "portable")
    ]
    if backend == "numpy" and pairs:
        boxed = [
            solvers.ours(f"scalcg+ {k}, bounds", kernels=k, memory=pairs, bounds=Bounds(-9, 9))
            for k in ("fused", "portable")
        ]
        return [*own, *boxed, solvers.LBFGSB]
    if backend == "numpy":
        own += [
            solvers.ours(f"scalcg {k}", method="scalcg", kernels=k) for k in ("fused", "portable")
        ]
        return [
            *own,
            solvers.SCIPY_CG,
            solvers.LBFGSB,
            solvers.CG_DESCENT,
            solvers.CG_DESCENT_PLAIN,
        ]
    if backend == "torch" or (backend == "cupy" and torch_has_cuda()):
        return [*own, solvers.TORCH_LBFGS]
    return own


def _timers(contenders: list[Solver], n: int, arguments: argparse.Namespace) -> dict[str, Clock]:
    backend, warm_up = arguments.backend, _WARM_UP + 2 * arguments.pairs
    iterations = range(warm_up, warm_up + arguments.iterations)
    build = partial(timed_problem, "nondquar" if arguments.pairs else "torsion", n)
    clock, problem = clock_for(backend), build(backend, arguments.dtype)
    if arguments.pairs:
        result = minimize(*problem, jac=True, gtol=0, maxiter=warm_up, memory=arguments.pairs)
        if result.npairs != arguments.pairs:
            raise RuntimeError(f"Only {result.npairs} pairs are in use at n = {n}: ask for fewer.")
        del result
    timers: dict[str, Clock] = {}
    for solver in contenders:
        arrays = problem
        if backend == "cupy" and solver is solvers.TORCH_LBFGS:
            arrays = build("torch", arguments.dtype, "cuda")
        elif backend == "numpy" and solver.needs in ("scipy", "pycgdescent"):
            arrays = problem if arguments.dtype == "float64" else build(backend, "float64")
        timers[solver.name] = partial(own_seconds, solver, *arrays, iterations, clock)
    if backend == "jax" and importlib.util.find_spec("optax"):
        peer = optax_peer.OptaxLbfgs(*problem)
        timers[optax_peer.NAME] = partial(_optax_own_seconds, peer, *problem, iterations)
    if backend != "jax":
        timers[_COPY] = partial(_copy_seconds, problem[1], get_backend(backend), clock)
    return timers


def own_seconds(
    solver: Solver, objective: Objective, x0: Any, iterations: range, clock: Clock
) -> float:
    """NaN if the solver ends before enough iterations are timed."""
    meter = Meter(objective, clock=clock)
    marks: list[float] = []

    def tick() -> None:
        marks.append(clock() - meter.seconds)
        if len(marks) == iterations.stop:
            raise FinishedError

    solver.run(meter, x0, 0.0, tick)
    if len(marks) < iterations.stop:
        return math.nan
    return (marks[-1] - marks[iterations.start - 1]) / len(iterations)


def _optax_own_seconds(
    peer: optax_peer.OptaxLbfgs, objective: Objective, x0: Any, iterations: range
) -> float:
    """Its whole time, less that of as many calls of the objective on its own."""
    marks = [
        (time.perf_counter(), calls) for _, calls in islice(peer.iterations(), iterations.stop)
    ]
    (started, before), (ended, after) = marks[iterations.start - 1], marks[-1]
    meter = Meter(objective)
    for _ in range(after - before):
        meter(x0)
    return (ended - started - meter.seconds) / len(iterations)


def _copy_seconds(x: Any, xp: Any, clock: Clock, copies: int = 10) -> float:
    target = xp.asarray(x, copy=True)
    started = clock()
    for _ in range(copies):
        target[...] = x
    return (clock() - started) / copies


def _print_bandwidth(
    header: list[str],
    sizes: list[int],
    seconds: dict[str, list[float]],
    arguments: argparse.Namespace,
) -> None:
    if _COPY not in seconds:
        return
    gigabytes = [n * (8 if arguments.dtype == "float64" else 4) / 1e9 for n in sizes]
    ours = [VECTORS_MOVED * gb / s for gb, s in zip(gigabytes, seconds[_FUSED], strict=True)]
    copy = [2 * gb / s for gb, s in zip(gigabytes, seconds[_COPY], strict=True)]
    share = [100 * a / b for a, b in zip(ours, copy, strict=True)]
    rows: list[list[object]] = [[_FUSED, *ours], [_COPY, *copy], ["share of the copy, %", *share]]
    print_table(f"GB/s, counting {VECTORS_MOVED} vectors an iteration", header, rows)
    if arguments.backend == "cupy" and len(sizes) > 1:
        fixed, longest = seconds[_FUSED][0], seconds[_FUSED][-1]
        if longest > 2 * fixed:
            n = fixed * (sizes[-1] - sizes[0]) / (longest - fixed)
            print(f"\nGPU-bound above n = {n:.1e}, where the passes outlast the fixed cost.")
        else:
            print("\nNot GPU-bound at any of these sizes: the fixed cost dominates.")
