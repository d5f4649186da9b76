"""Fitting what a state has learned to the options of the run that resumes it."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from scalcg_xp._algorithm import Iterate, Method
from scalcg_xp._basics.arrays import Array
from scalcg_xp._checkpoints.state import State
from scalcg_xp._vectors import LocalLayer, is_of_a_pair


class Changes(NamedTuple):
    """What the options of a resumed run mean for one process's stored vectors."""

    was_outside: bool  # of the box
    other_units: bool  # `x_scale`, the graph or the caller's metric has changed
    free_gmax: float | None  # in today's units, where an earlier format did not record its own

    @classmethod
    def of(cls, layer: LocalLayer, stored: list[float] | None, given: list[float]) -> "Changes":
        """From the two samples of `x_scale`. It also clips x to the box."""
        space, size = layer.space, None
        was_outside, other_units = (
            space.clip_to_box(),
            layer.metric.is_stale or layer.has_stale_mg(),
        )
        if stored is not None:
            other_units |= len(stored) != len(given) or not np.allclose(stored, given, 1e-5, 0)
        elif space.size:
            g = space.quietly(space.kernels.usable_gradient, space.v, space.v.g, 0.0)
            size = float(space.xp.max(abs(g)))
        return cls(was_outside, other_units, size)


def adapt_to(changes: list[Changes], it: Iterate, layer: LocalLayer) -> None:
    """In other units, the direction, the pairs and the first gradient's size mean nothing."""
    if any(each.other_units for each in changes):
        it.forget_pairs()
        layer.forget_metric()
    if any(each.other_units or each.was_outside for each in changes):
        it.displace()
    size = max(each.free_gmax or 0.0 for each in changes)
    # After a slide, the stored size is only an estimate.
    if size and it.free_gmax and not 1 / 30 < (ratio := size / it.free_gmax) < 30:
        it.free_gmax, it.free_gmax0, it.best_gmax = size, ratio * it.free_gmax0, size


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


def with_pairs(state: State, pairs: Sequence[tuple[Array, Array, Array]]) -> State:
    """A state without pairs and with the caller's M, given some from elsewhere: s, y and My."""
    it, vectors = copy.deepcopy(state._header.iterate), dict(state._vectors)
    for slot, (s, y, my) in enumerate(pairs):
        products = np.array([[older[side] @ y for older in pairs[:slot]] for side in (0, 2)])
        it.memory.add(slot, products, 1.0, s @ y, y @ my, s @ y)
        it.theta = float(s @ y / (y @ my))
        vectors |= {f"s{slot}": s, f"y{slot}": my}
    it.displace()  # so that the next direction is taken from them
    return State(replace(state._header, iterate=it), vectors)


def _pair_into_memory(it: Iterate, vectors: dict[str, Array]) -> None:
    """`scalcg+` kept the paper's one pair in format 1, and still does under some options."""
    pair, it.pair = it.pair, None
    assert pair
    if all(0 < product < math.inf for product in (pair.pp, pair.pq, pair.qq)):
        p_factor, q_factor = pair.pp**-0.5, pair.qq**-0.5
        sy = pair.pq * p_factor * q_factor
        vectors["s0"], vectors["y0"] = p_factor * vectors["s0"], q_factor * vectors["y0"]
        it.memory.add(0, np.zeros((2, 0)), 1.0, sy, 1.0, pair.step * q_factor / p_factor * sy)
