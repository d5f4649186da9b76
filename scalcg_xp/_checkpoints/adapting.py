"""Fitting what a state has learned to the options of the run that resumes it."""

import math

import numpy as np

from scalcg_xp._algorithm import Iterate, Method
from scalcg_xp._basics.arrays import Array
from scalcg_xp._vectors import is_of_a_pair


def adapt_pairs(it: Iterate, vectors: dict[str, Array], method: Method, same_metric: bool) -> None:
    """Change both in place. With the options of the stored run, nothing changes."""
    if not same_metric:
        vectors.pop("mg", None)
    if not same_metric or (it.memory.order and not method.has_memory):
        it.forget_pairs()
    if it.pair and method.has_memory:
        _pair_into_memory(it, vectors)
    slots = list(range(it.pairs))
    if method.has_memory and it.pairs > method.pairs:
        slots = it.memory.order[it.pairs - method.pairs :]
        it.memory.keep_only(slots)
    rows = {name: vectors.pop(name) for name in list(vectors) if is_of_a_pair(name)}
    vectors |= {f"{k}{new}": rows[f"{k}{old}"] for new, old in enumerate(slots) for k in "sy"}


def _pair_into_memory(it: Iterate, vectors: dict[str, Array]) -> None:
    """`scalcg+` kept the paper's one pair in format 1, and still does under some options."""
    pair, it.pair = it.pair, None
    assert pair
    if all(0 < product < math.inf for product in (pair.pp, pair.pq, pair.qq)):
        p_factor, q_factor = pair.pp**-0.5, pair.qq**-0.5
        sy = pair.pq * p_factor * q_factor
        vectors["s0"], vectors["y0"] = p_factor * vectors["s0"], q_factor * vectors["y0"]
        it.memory.add(0, np.zeros((2, 0)), 1.0, sy, 1.0, pair.step * q_factor / p_factor * sy)
