"""Which solvers can run here. One that is missing, too large or fails costs only its own figure."""

import gc
from collections.abc import Callable, Iterable
from typing import TypeVar

from gpu_bench.measuring.devices import Device, free_bytes_on_host
from gpu_bench.measuring.meter import Meter
from gpu_bench.output.tables import Write
from gpu_bench.peers.solvers import Solver
from scalcg_xp._basics.errors import first_line
from scalcg_xp._basics.memory import is_out_of_memory

_Figure = TypeVar("_Figure")

OUT_OF_TIME, TOO_LARGE = "out of time", "too large"
_OBJECTIVES_VECTORS = 6  # x0, and the temporaries of one that is not fused
# The share of the free memory that a run may plan to use; the rest is for fragmentation.
_USABLE = 0.85


def ready(candidates: Iterable[Solver], device: Device, write: Write) -> list[Solver]:
    """Those that run here, with their imports done. A line says why any other is left out."""
    problem, chosen = device.problem("torsion", 16, device.widest_dtype), []
    for solver in candidates:
        try:
            if not solver.installed:
                raise ImportError(f"{solver.needs} is not installed")
            objective, x0 = device.lend(solver.library, *problem)
            solver.run(Meter(objective, budget=3), x0, 0.0)
        except Exception as error:
            write(f"\nLeft out: {solver.name}, since {first_line(error)}.")
        else:
            apart = not device.hosts(solver.library)
            chosen.append(solver._replace(name=solver.name + " (on the CPU)" * apart))
    return chosen


def fits(solver: Solver, device: Device, n: int, dtype: str) -> bool:
    width = 4 if dtype == "float32" and solver.library != "numpy" else 8
    free = device.free_bytes() if device.hosts(solver.library) else free_bytes_on_host()
    return (solver.vectors + _OBJECTIVES_VECTORS) * n * width <= _USABLE * free


def guarded(work: Callable[[], _Figure]) -> _Figure | str:
    """The figure, or what went wrong."""
    try:
        return work()
    except Exception as error:
        note = "out of memory" if is_out_of_memory(error) else f"failed: {first_line(error)}"
    gc.collect()  # the error's frames may hold the solver's vectors in a cycle
    return note
