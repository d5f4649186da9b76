"""The time of one evaluation of each grid problem, against that of copying x to a new array."""

import argparse
import math
import statistics
from collections.abc import Callable
from typing import Any

from gpu_bench.measuring.devices import Device, add_device_flags
from gpu_bench.measuring.meter import Meter
from gpu_bench.output.tables import machine, size, stream_table, write_line
from scalcg_xp import problems


def configure(parser: argparse.ArgumentParser) -> None:
    add_device_flags(parser, "numpy")
    parser.add_argument("--n", type=size, default=9 * 10**6, help="rounded to a square")
    parser.add_argument("--dtype", choices=("float64", "float32"), default="float64")
    parser.add_argument("--repeats", type=int, default=21, help="the median is shown")


def run(arguments: argparse.Namespace) -> None:
    device, n = Device(arguments.backend, arguments.device), round(math.sqrt(arguments.n)) ** 2
    write_line(f"{machine()}\n{device}")

    def seconds(work: Callable[[Any], tuple[Any, Any]], x: Any) -> float:
        meter = Meter(work, clock=device.clock())
        meter(x)
        return meter.seconds

    def row(name: str) -> list[object]:
        objective, x = device.problem(name, n, arguments.dtype)
        both = objective, lambda x: (0.0, device.xp.asarray(x, copy=True))
        rounds = [[seconds(work, x) for work in both] for _ in range(arguments.repeats)]
        own, copy = map(statistics.median, zip(*rounds, strict=True))
        return [name, 1e3 * own, 1e3 * copy, own / copy]

    with device.scope():
        header = ["problem   ", "evaluation, ms", "copy, ms", "multiple"]
        rows = map(row, problems.names("minpack2")[:4])
        stream_table(write_line, f"n = {n}, {arguments.dtype}", header, rows)
