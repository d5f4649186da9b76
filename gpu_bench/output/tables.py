"""Printing results as Markdown, with the machine that they came from."""

import importlib.metadata
import math
import os
import platform
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from itertools import chain
from pathlib import Path

Write = Callable[[str], None]
"""Takes a line."""

_PACKAGES = (
    *("scalcg-xp", "numpy", "numba", "cupy", "cupy-cuda12x", "cupy-cuda13x", "scipy"),
    *("pycgdescent", "torch", "jax", "optax", "mpi4py"),
)


def size(text: str) -> int:
    """An argparse type that understands 1e6."""
    return int(float(text))


def write_line(line: str) -> None:
    print(line, flush=True)


def print_machine() -> None:
    write_line(machine())


def machine() -> str:
    cpu = platform.processor() or platform.machine()
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        cpu = next(line.partition(": ")[2] for line in lines if line.startswith("model name"))
    versions = [f"Python {platform.python_version()}"]
    for package in _PACKAGES:
        with suppress(importlib.metadata.PackageNotFoundError):
            versions.append(f"{package} {importlib.metadata.version(package)}")
    return f"{cpu}, {os.cpu_count()} cores, {platform.system()}; {', '.join(versions)}"


def print_table(title: str, header: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
    cells = [[_cell(value) for value in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    stream_table(write_line, title, list(map(str.ljust, cells[0], widths)), cells[1:])


def stream_table(
    write: Write, title: str, header: Sequence[str], rows: Iterable[Sequence[object]]
) -> None:
    """Writes each row before it asks for the next."""
    widths = [max(5, len(name)) for name in header]
    write(f"\n{title}\n")
    for row in chain([header, ["-" * width for width in widths]], rows):
        write(f"| {' | '.join(map(str.ljust, map(_cell, row), widths))} |")


def number(value: float) -> str:
    return "-" if math.isnan(value) else f"{value:.0f}" if value >= 99.95 else f"{value:#.3g}"


def _cell(value: object) -> str:
    return number(value) if isinstance(value, float) else str(value).replace("|", "/")


def geometric_mean(values: Sequence[float]) -> float:
    return math.exp(sum(map(math.log, values)) / len(values)) if values else math.nan
