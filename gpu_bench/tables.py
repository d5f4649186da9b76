"""Printing results as Markdown, with the machine that they came from."""

import importlib.metadata
import math
import os
import platform
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

_PACKAGES = ("numpy", "numba", "scipy", "pycgdescent", "torch", "jax", "optax", "mpi4py")


def size(text: str) -> int:
    """An argparse type that understands 1e6."""
    return int(float(text))


def print_machine() -> None:
    cpu = platform.processor() or platform.machine()
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        cpu = next(line.partition(": ")[2] for line in lines if line.startswith("model name"))
    versions = [f"Python {platform.python_version()}"]
    for package in _PACKAGES:
        with suppress(importlib.metadata.PackageNotFoundError):
            versions.append(f"{package} {importlib.metadata.version(package)}")
    print(f"{cpu}, {os.cpu_count()} cores; {', '.join(versions)}")


def print_table(title: str, header: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
    cells = [[_cell(value) for value in row] for row in (header, *rows)]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    print(f"\n{title}\n")
    for row in cells:
        print(f"| {' | '.join(map(str.ljust, row, widths))} |", flush=True)


def _cell(value: object) -> str:
    if isinstance(value, float):
        return "-" if math.isnan(value) else f"{value:.0f}" if value >= 100 else f"{value:#.3g}"
    return str(value)


def geometric_mean(values: Sequence[float]) -> float:
    return math.exp(sum(map(math.log, values)) / len(values)) if values else math.nan
