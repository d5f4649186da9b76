"""What bounds an iteration on a GPU: memory, arithmetic or the host. A model: it needs no GPU.

Each case is the shipped source with its run-time switches fixed and its loop not unrolled, so
that the machine code has one loop, of one element. Its counts are set against published rates.
Only the host's own time is measured.
"""

import argparse
import re
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

from gpu_bench.commands.throughput import VECTORS_MOVED
from gpu_bench.measuring.host_time import host_seconds
from gpu_bench.measuring.instructions import Count, per_element
from gpu_bench.output.tables import number, print_machine, print_table
from scalcg_xp._kernels.cuda import filters
from scalcg_xp._kernels.cuda import kernels as cuda_kernels
from scalcg_xp.problems import _fused

_TERMS = 32  # of a sum, for one thread: the fewest that a long vector gives
_ISSUED, _IN_FLOAT64 = 128, 2  # instructions per multiprocessor and cycle, on both cards
# Assumed, not measured: three launches through CuPy at 10 µs, and 30 µs for the download's wait.
_LATENCY_SECONDS = 60e-6
# The vectors that a product with the grid metric moves, as tests/cuda counts them; and, assumed,
# the time to start its 6 calls of CuPy with their allocations.
_OF_A_PRODUCT, _PRODUCT_SECONDS = 17, 200e-6
_SIZES = 10**6, 10**7, 10**8


class Card(NamedTuple):
    name: str
    architecture: str
    multiprocessors: int
    gigahertz: float
    gigabytes_per_second: float


CARDS = Card("T4", "sm_75", 40, 1.59, 320), Card("RTX 4090", "sm_89", 128, 2.52, 1008)


class Case(NamedTuple):
    name: str
    bytes_moved: int  # to or from memory, for one element
    work: Count

    def loads(self, card: Card) -> tuple[float, float]:
        """The time to issue all instructions, and that for float64, over the time for memory."""
        cycles = self.bytes_moved / card.gigabytes_per_second * card.gigahertz
        slots = cycles * card.multiprocessors
        return self.work[0] / (_ISSUED * slots), self.work[1] / (_IN_FLOAT64 * slots)


def configure(parser: argparse.ArgumentParser) -> None:
    """It has no options."""


def run(arguments: argparse.Namespace) -> None:
    for card in CARDS:
        print_table(
            f"{card.name} ({card.architecture}), for one element, in float32 unless stated",
            ["", "bytes", "instructions", "in float64", "issue / memory", "float64 / memory"],
            (
                [c.name, c.bytes_moved, *c.work, *c.loads(card)]
                for c in (*cases(card), *wide_cases(card))
            ),
        )
    print_machine()
    host = {pairs: host_seconds(pairs) for pairs in (0, 10)}
    print_table(
        "An estimate of an iteration, in ms: the host's measured time, "
        f"{1e3 * _LATENCY_SECONDS:g} of assumed latency, and bytes over bandwidth",
        ["", "pairs", "host", *(f"n = {n:.0e}" for n in _SIZES), "GPU-bound above"],
        _estimates(host),
    )


def _estimates(host: dict[int, float]) -> Iterator[list[object]]:
    """A run is GPU-bound once its passes take longer than the fixed cost."""
    cards = [(f"{card.name}, float32", card.gigabytes_per_second, 4) for card in CARDS]
    for name, gigabytes_per_second, width in (*cards, ("H100, float64", 3350, 8)):
        for pairs, seconds in host.items():
            # Each pair is read twice; keeping one and learning the diagonal move seven more rows.
            moved = VECTORS_MOVED * width + 4 * (4 * pairs + 7 * bool(pairs))
            fixed, each = seconds + _LATENCY_SECONDS, moved / (1e9 * gigabytes_per_second)
            times = (number(1e3 * (fixed + n * each)) for n in _SIZES)
            yield [name, pairs, 1e3 * seconds, *times, f"{fixed / each:.0e}"]
            # Mg is moved five times, as the diagonal was. A product reads and writes one vector
            # as wide as x, and the rest in float32.
            if pairs:
                moved += 7 * width + 4 * (_OF_A_PRODUCT - 2 - 5)
                fixed, each = fixed + _PRODUCT_SECONDS, moved / (1e9 * gigabytes_per_second)
                times = (number(1e3 * (fixed + n * each)) for n in _SIZES)
                yield [f"{name}, grid", pairs, 1e3 * seconds, *times, f"{fixed / each:.0e}"]


def cases(card: Card, sums_in_float32: bool = True) -> Iterator[Case]:
    def count(kernel: str, flags: str, **fixed: int) -> Count:
        return _count(card, kernel, flags, "float", sums_in_float32, **fixed)

    for pairs, bounded in ((0, False), (0, True), (10, False), (40, True)):
        flags = " | ".join(["0"] + ["BOUNDED"] * bounded + ["DIAGONAL"] * bool(pairs))
        label = f"{pairs} pairs" + ", bounds" * bounded
        measure = count("measure", flags, part=0)
        if pairs:
            per_tile = cuda_kernels.PAIRS_PER_TILE[4]
            tile, tiles = count("measure", flags, part=1, pairs=per_tile), -(-pairs // per_tile)
            measure = Count(*(a + tiles * b for a, b in zip(measure, tile, strict=True)))
        kept = 8 * pairs + 8 * bool(pairs)  # with the diagonal and its shadow
        yield Case(f"measure, {label}", 12 + 4 * bounded + kept, measure)
        advance = count("advance", flags + " | UPDATE_SHADOW" * bool(pairs), pairs=pairs)
        yield Case(f"advance, {label}", 32 + kept + 12 * bool(pairs), advance)
    for pairs, tiles in ((10, 6), (40, 55)):
        gram = Count(*(tiles * number for number in count("gram", "")))
        yield Case(f"gram, {pairs} pairs", 4 + 4 * pairs, gram)
    # A thread of the filter takes four coefficients.
    for name, moved, share in (("pack", 8, 1), ("filter", 12, 1 / 4), ("unpack", 8, 1)):
        (kernel,) = (k for k in filters.instantiations("float", "float", 2) if k.startswith(name))
        work = per_element(card.architecture, filters.source(), kernel, 1)
        yield Case(f"{name}, two axes", moved, Count(*(share * each for each in work)))
    source = _fused.source().replace("#pragma unroll 4", "#pragma unroll 1")
    for name in ("diffusion", "design"):
        yield Case(name, 8, per_element(card.architecture, source, f"{name}<float>", _TERMS))


def wide_cases(card: Card) -> Iterator[Case]:
    yield Case("measure, 0 pairs, float64", 24, _count(card, "measure", "0", "double", part=0))
    yield Case("advance, 0 pairs, float64", 64, _count(card, "advance", "0", "double"))


@cache
def _count(
    card: Card, kernel: str, flags: str, c_type: str, sums_in_float32: bool = True, **fixed: int
) -> Count:
    source = re.sub(r"#pragma unroll (1|AT_A_TIME)\n", "", cuda_kernels.source())
    source = re.sub(r"(?= +for \(long long i)", "#pragma unroll 1\n", source)
    source = source.replace("#pragma unroll 4", "#pragma unroll")
    source = source.replace("in_range(narrow)", str(sums_in_float32).lower())
    if "part" in fixed:
        source = source.replace("blockIdx.x % parts", str(fixed["part"]))
    settings = f"flags = {flags}, pairs = {fixed.get('pairs', 0)};" if flags else ""
    source = re.sub(rf"(?m)^{kernel}\([^{{]*{{", rf"\g<0> {settings}", source)
    terms = {"advance": 1, "measure": _TERMS, "gram": 3 * _TERMS}[kernel]
    name = f"{kernel}<{c_type},float>"
    if kernel == "measure":
        name = cuda_kernels.measure_instantiation(f"{c_type},float", "BOUNDED" in flags)
    return per_element(card.architecture, source, name, terms)
