"""The solver's own time per iteration, objective excluded.

The default runs on the design problem, where it takes the grid metric, since it would finish
torsion too soon. Its refits count. The other columns have the plain iteration, precond="diagonal",
and the peers. They run on torsion, where scalcg+ keeps no pair, or with --pairs on NONDQUAR, where
it keeps one at nearly every step. The first iterations, which fill the memories and compile
kernels, are not timed.
"""

import argparse
import math
import statistics
import time
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

from gpu_bench.measuring.devices import Device, add_device_flags
from gpu_bench.measuring.meter import Objective
from gpu_bench.measuring.own_time import copy_seconds, timer
from gpu_bench.output.tables import Write, machine, number, size, stream_table, write_line
from gpu_bench.peers import solvers
from gpu_bench.peers.availability import OUT_OF_TIME, TOO_LARGE, fits, guarded, ready
from gpu_bench.peers.solvers import Solver
from scalcg_xp import Bounds, minimize

# Iterations that are not timed: enough to fill L-BFGS-B's ten pairs.
_WARM_UP = 12
_DEFAULT, _FUSED = "scalcg+ default", "scalcg+ fused"

# The vectors that an iteration moves with no pair, if the first trial is accepted: measure reads 3,
# and advance reads 4 and writes 4.
VECTORS_MOVED = 11

Timings = dict[str, float | str]
"""For each solver, its seconds or why there are none."""


class Plan(NamedTuple):
    sizes: list[int]
    dtype: str
    pairs: int
    iterations: int
    repeats: int
    seconds_for_repeats: float = 30.0  # at each size
    deadline: float = math.inf  # by time.monotonic

    @property
    def timed(self) -> range:
        first = _WARM_UP + 2 * self.pairs
        return range(first, first + self.iterations)


def configure(parser: argparse.ArgumentParser) -> None:
    add_device_flags(parser, "numpy")
    parser.add_argument("--dtype", choices=("float64", "float32"), default="float64")
    parser.add_argument("--n", type=size, nargs="+", default=[10**k for k in range(3, 8)])
    parser.add_argument("--pairs", type=int, default=0, help="time scalcg+ with this many in use")
    parser.add_argument("--iterations", type=int, default=20, help="timed in each run")
    parser.add_argument("--repeats", type=int, default=21, help="at most; the median is shown")
    parser.add_argument("--seconds", type=float, default=30, help="for the repeats at each n")


def run(arguments: argparse.Namespace) -> None:
    device, pairs = Device(arguments.backend, arguments.device), arguments.pairs
    write_line(f"{machine()}\n{device}")
    repeats = arguments.repeats, arguments.seconds
    plan = Plan(sorted(arguments.n), arguments.dtype, pairs, arguments.iterations, *repeats)
    with device.scope():
        contenders = ready(
            [*default_and_plain(device, pairs), *_others(device, pairs)], device, write_line
        )
        write_table(device, contenders, plan, write_line)


def own(device: Device, pairs: int, label: str = "scalcg+ {}", **keywords: Any) -> list[Solver]:
    """Ours, on each kind of kernels that the device has."""
    kinds = ["portable"] if device.fused_obstacle else ["fused", "portable"]
    keywords |= {"memory": pairs} if pairs else {}
    keywords = keywords if "method" in keywords else {"precond": "diagonal"} | keywords
    return [solvers.ours(label.format(kind), kernels=kind, **keywords) for kind in kinds]


def _others(device: Device, pairs: int) -> list[Solver]:
    if device.backend != "numpy":
        return [solvers.OPTAX if device.backend == "jax" else solvers.TORCH_LBFGS]
    if pairs:
        return [*own(device, pairs, "scalcg+ {}, bounds", bounds=Bounds(-9, 9)), solvers.LBFGSB]
    peers = solvers.CG_DESCENT_PLAIN, solvers.CG_DESCENT, solvers.SCIPY_CG, solvers.LBFGSB
    return [*own(device, 0, "scalcg {}", method="scalcg"), *peers]


def default_and_plain(device: Device, pairs: int) -> list[Solver]:
    """The default has the best kernels, and is left out where a number of pairs is to be timed."""
    return own(device, 0, _DEFAULT, precond=None)[: not pairs] + own(device, pairs)


def write_table(device: Device, contenders: list[Solver], plan: Plan, write: Write) -> None:
    names, firsts = [solver.name for solver in contenders], {}
    with_bandwidth = _FUSED in names and not plan.pairs and device.backend != "jax"

    def rows() -> Iterator[list[object]]:
        for n, timings, copy in _by_size(device, contenders, plan, with_bandwidth):
            first = timings[names[0]]
            row: list[object] = [f"{n:.0e}", *(_cell(timings[name], first) for name in names)]
            if isinstance(first, float):
                firsts[n] = first
            if with_bandwidth:
                gigabytes = n * (8 if plan.dtype == "float64" else 4) / 1e9
                plain = timings[_FUSED]
                rate = VECTORS_MOVED * gigabytes / (math.nan if isinstance(plain, str) else plain)
                row += [rate, rate * copy / (2 * gigabytes)]
            yield row

    title = f"Own ms per iteration (and as a multiple of the first), {plan.dtype}"
    title += f", with {plan.pairs} pairs in scalcg+" * bool(plan.pairs)
    extra = ["GB/s, fused", "share of a copy's"] * with_bandwidth
    stream_table(write, title, ["n", *names, *extra], rows())
    if not device.on_host and len(firsts) > 1:
        (small, fixed), *_, (large, longest) = firsts.items()
        if longest > 2 * fixed:
            n = fixed * (large - small) / (longest - fixed)
            write(f"\nGPU-bound above n = {n:.1e}, where the passes outlast the fixed cost.")
        else:
            write("\nNot GPU-bound at any of these sizes: the fixed cost dominates.")


def _cell(seconds: float | str, first: float | str) -> str:
    if isinstance(seconds, str):
        return seconds
    compared = isinstance(first, float) and seconds is not first
    return number(1e3 * seconds) + (f" ({number(seconds / float(first))})" if compared else "")


def _by_size(
    device: Device, contenders: list[Solver], plan: Plan, with_copy: bool
) -> Iterator[tuple[int, Timings, float]]:
    """Each n, with the timings and the seconds of a vector copy."""
    last: Timings = {}
    for smaller, n in zip([0, *plan.sizes], plan.sizes, strict=False):
        share = (plan.deadline - time.monotonic()) / (len(contenders) + 1)
        timings: Timings = {}
        for solver in contenders:
            before = last.get(solver.name)
            hopeless = isinstance(before, float) and before * n / smaller * plan.timed.stop > share
            if not fits(solver, device, n, plan.dtype):
                timings[solver.name] = TOO_LARGE
            elif hopeless or before == OUT_OF_TIME or share < 0:
                timings[solver.name] = OUT_OF_TIME
        left = [solver for solver in contenders if solver.name not in timings]
        found = guarded(partial(_take_turns, device, left, n, plan, with_copy)) if left else {}
        last = timings | ({s.name: found for s in left} if isinstance(found, str) else found)
        copy = last.pop("copy", None)
        yield n, last, copy if isinstance(copy, float) else math.nan
        if not left and plan.deadline < math.inf:
            return


def _take_turns(
    device: Device, contenders: list[Solver], n: int, plan: Plan, with_copy: bool
) -> Timings:
    """The solvers take turns, so that a slow spell of the machine affects all alike."""
    problem = device.problem("nondquar" if plan.pairs else "torsion", n, plan.dtype)
    if plan.pairs and contenders[0].library is None:
        _require_pairs(problem, plan)
    timers = {
        solver.name: timer(
            device,
            solver,
            device.problem("design", n, plan.dtype) if solver.name == _DEFAULT else problem,
            plan.timed,
        )
        for solver in contenders
    }
    if with_copy:
        timers["copy"] = lambda deadline: copy_seconds(problem[1], device)
    runs: dict[str, list[float]] = {name: [] for name in timers}
    notes: Timings = {}
    enough = min(plan.deadline, time.monotonic() + plan.seconds_for_repeats)
    for _ in range(plan.repeats):
        for k, name in enumerate(waiting := [name for name in timers if name not in notes]):
            device.empty_pools()
            now = time.monotonic()
            found = guarded(partial(timers[name], now + (plan.deadline - now) / (len(waiting) - k)))
            if isinstance(found, str):
                notes[name] = found
            else:
                runs[name].append(found)
        if time.monotonic() > enough:
            break
    return notes | {name: statistics.median(found) for name, found in runs.items() if found}


def _require_pairs(problem: tuple[Objective, Any], plan: Plan) -> None:
    warm = minimize(
        *problem, jac=True, gtol=0, maxiter=plan.timed.start, memory=plan.pairs, precond="diagonal"
    )
    if warm.npairs != plan.pairs:
        raise RuntimeError(f"only {warm.npairs} pairs are in use; ask for fewer")
