"""The terms of a run that depend on all processes: its memory, its method and its tolerances."""

import math
from dataclasses import replace
from typing import NamedTuple

from scalcg_xp._algorithm import Method, Tolerances
from scalcg_xp._basics.arrays import Array
from scalcg_xp._basics.memory import LEAST_N_TO_ASK_THE_HOST, free_bytes
from scalcg_xp._distributed import ProcessGroup, require_same_terms
from scalcg_xp._input import Settings, Variables, choose_tolerances, room_for_pairs, sized
from scalcg_xp._metrics import dense_refusal


class Terms(NamedTuple):
    method: Method
    tolerances: Tolerances
    bounded: bool  # on any process
    pairs_wanted: int  # where memory is not short
    has_graph: bool  # on any process
    lacks_metric: bool  # one was to be learned, but there is no room even for a diagonal


def room(
    settings: Settings, group: ProcessGroup, variables: Variables, flat: Array, temporaries: int
) -> float:
    """For the pairs, in bytes for each variable."""
    is_small = variables.is_on_host and variables.n < LEAST_N_TO_ASK_THE_HOST
    # Replicas must keep the same pairs, and do not compare their free memory.
    if is_small or settings.memory != "auto" or not group.gathers_all:
        return math.inf
    return room_for_pairs(free_bytes(flat), variables.n, variables.precision, temporaries)


def agree(
    settings: Settings,
    group: ProcessGroup,
    variables: Variables,
    asked: Method,
    bounded: bool,
    has_graph: bool,
    room: float,
) -> Terms:
    own = variables.n, bounded, has_graph, room, variables.is_on_host
    sizes, all_bounded, graphs, rooms, on_host = zip(*group.gather(own), strict=True)
    if (total_n := sum(sizes)) == 0:
        raise ValueError("x0 is empty: there must be at least one variable.")
    method = sized(asked, settings, variables.precision, total_n, min(rooms), not any(on_host))
    if method.dense_size and (group.size > 1 or variables.is_sharded):
        why = "it cannot be split over ranks or devices"
        raise ValueError(dense_refusal(total_n, variables.precision, why))
    max_step = settings.max_step and settings.max_step * variables.share_of_modulus
    method = replace(method, max_step=max_step)
    tolerances = choose_tolerances(settings, method, variables, total_n)
    shared = {
        "the method or its options": method,
        "the dtype": variables.precision,
        "the tolerances or limits": (tolerances, settings.maxfev),
        "whether they write a checkpoint": settings.checkpoint is not None,
    }
    require_same_terms(group, shared)
    wanted = sized(asked, settings, variables.precision, total_n).pairs
    lacks_metric = method.metric == "identity" and asked.metric != "identity"
    return Terms(method, tolerances, any(all_bounded), wanted, any(graphs), lacks_metric)
