"""Everything that shows whether a device works and how fast it is, in one Markdown file.

It runs the self-test, the checks that need hardware, the throughput tables and a timed solve beside
the installed peers. The sizes follow the free memory and the time left, and each row is written as
soon as it is known.
"""

import argparse
import datetime
import time
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from gpu_bench.commands import throughput
from gpu_bench.measuring.device_checks import Finding, checks_for
from gpu_bench.measuring.devices import Device, add_device_flags, free_bytes_on_host
from gpu_bench.measuring.time_to_solution import TimeToSolution
from gpu_bench.output.tables import Write, machine, size, stream_table, write_line
from gpu_bench.peers import solvers
from gpu_bench.peers.availability import fits, guarded, ready
from gpu_bench.peers.solvers import Solver
from scalcg_xp._basics.backend import gpu_obstacle
from scalcg_xp._frontends import selftest

# Seconds after which nothing new is started, so that the report ends within five minutes.
_LATEST_END = 270
_PAIRS, _ITERATIONS, _REPEATS = 10, 8, 3


def configure(parser: argparse.ArgumentParser) -> None:
    add_device_flags(parser, "auto")
    parser.add_argument("--out", type=Path, default=Path("results", "report.md"))
    parser.add_argument("--seconds", type=float, default=180, help="for the timings, at most")
    parser.add_argument("--largest", type=size, default=10**8, help="the largest n to try")


def run(arguments: argparse.Namespace) -> None:
    started, device = time.monotonic(), Device(arguments.backend, arguments.device)
    arguments.out.parent.mkdir(parents=True, exist_ok=True)
    with arguments.out.open("w", encoding="utf-8") as file, device.scope():

        def write(line: str) -> None:
            print(line, file=file, flush=True)
            write_line(line)

        with warnings.catch_warnings(record=True, action="default") as caught:
            _describe(device, write)
            passed = _self_test(device, write)
            passed &= _hardware_checks(device, arguments.largest, write)
            peers = _peers(device, write)
            end = min(time.monotonic() + arguments.seconds, started + _LATEST_END)
            if failure := guarded(lambda: _time(device, peers, arguments.largest, end, write)):
                write(f"\nThe timings stopped: {failure}.")
        for warning in caught or ():
            if issubclass(warning.category, RuntimeWarning):  # such as that of slower kernels
                write(f"\nWarning: {warning.message}")
        write(f"\nThis took {time.monotonic() - started:.0f} s.")
    write_line(f"The report is in {arguments.out}.")
    if not passed:
        raise RuntimeError(
            "The self-test failed, or a check did: see the report before you rely on it."
        )


def _describe(device: Device, write: Write) -> None:
    write(f"# scalcg_xp: {device}\n\n- Date: {datetime.date.today()}\n- Machine: {machine()}")
    on_device = "" if device.on_host else f", and {device.free_bytes() / 1e9:.3g} GB on the device"
    write(f"- Free memory: {free_bytes_on_host() / 1e9:.3g} GB on the host{on_device}")
    if device.backend != "cupy" and (obstacle := gpu_obstacle()):
        write(f"- Not on CuPy: {obstacle}")
    if device.fused_obstacle:
        write(f"- No fused kernels: {device.fused_obstacle}")


def _self_test(device: Device, write: Write) -> bool:
    verdicts = []

    def rows() -> Iterator[list[object]]:
        for check in selftest.run_checks(device.xp, device.handle):
            verdicts.append(check.passed)
            verdict = "ok" if check.passed else "FAILED"
            yield [verdict, f"{check.error:.1e}", f"{check.tolerance:.0e}", check.name]

    header = ["verdict", "rel. error", "allowed", "check"]
    if failure := guarded(lambda: stream_table(write, "## Self-test", header, rows())):
        write(f"\nThe self-test stopped: {failure}.")
    return all(verdicts) and not failure


def _hardware_checks(device: Device, largest: int, write: Write) -> bool:
    verdicts: list[bool] = []

    def rows() -> Iterator[list[object]]:
        for name, check in checks.items():
            found = guarded(check)
            passed, details = Finding(False, found) if isinstance(found, str) else found
            verdicts.append(passed is None or passed)
            yield ["not tested" if passed is None else "ok" if passed else "FAILED", name, details]

    if checks := checks_for(device, largest):
        stream_table(write, "## Checks on this hardware", ["verdict", "check", "found"], rows())
    return all(verdicts)


def _peers(device: Device, write: Write) -> list[Solver]:
    peers = [solvers.TORCH_LBFGS, solvers.CG_DESCENT, solvers.LBFGSB]
    return ready([solvers.OPTAX] * (device.backend == "jax") + peers, device, write)


def _time(device: Device, peers: list[Solver], largest: int, end: float, write: Write) -> None:
    write("\n## Throughput")
    sizes = [10**k for k in range(3, 9) if k == 3 or 10**k <= largest]
    for dtype, pairs, share in ((device.widest_dtype, 0, 1 / 3), ("float32", _PAIRS, 1 / 2)):
        seconds = share * (end - time.monotonic())
        limits = seconds / 20, time.monotonic() + seconds
        plan = throughput.Plan(sizes, dtype, pairs, _ITERATIONS, _REPEATS, *limits)
        ours = throughput.default_and_plain(device, pairs)
        throughput.write_table(device, ours + peers, plan, write)
    write("\n## Time to a solution")
    comparison = _largest_problem(device, largest, end)
    comparison.write_table([solvers.ours(), *peers], _REPEATS, write, end)


def _largest_problem(device: Device, largest: int, end: float) -> TimeToSolution:
    """Twice the side takes up to eight times as long, and peers far longer than scalcg+.

    On a GPU, a size that keeps it busy matters more than letting every peer finish.
    """
    ours, side = solvers.ours(), 16
    gap = 1e-6 if device.widest_dtype == "float64" else 1e-3
    allowed = (end - time.monotonic()) / (20 if device.on_host else 8)
    while True:
        comparison, side = TimeToSolution(device, side, gap), 2 * side
        timing = guarded(partial(comparison.timing, ours, end))
        slow = isinstance(timing, str) or 8 * timing.seconds > allowed
        if slow or side**2 > largest or not fits(ours, device, side**2, device.widest_dtype):
            return comparison
