"""The built-in functions in other units."""

import zlib
from typing import Any

import numpy as np

from gpu_bench.measuring.meter import Objective
from scalcg_xp import problems


def rescaled(name: str, n: int) -> tuple[Objective, Any]:
    """A built-in function in other units, by a factor between 1/5 and 5.

    Many start at a round distance from their minimum, which flatters a first step of 1.
    """
    problem = problems.get(name, n)
    unit = 5.0 ** np.random.default_rng(zlib.crc32(name.encode())).uniform(-1, 1)

    def objective(z: Any) -> tuple[Any, Any]:
        f, g = problem(unit * z)
        return f, unit * g

    return objective, problem.x0 / unit
