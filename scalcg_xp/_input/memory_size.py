"""How many pairs `memory="auto"` stands for. Unless memory is short, n and the dtype decide."""

import math

from scalcg_xp._vectors import pair_precision

# The range of the default. It trades evaluations, which `gpu_bench evaluations --ablation` shows
# for several memories, against own time, which grows in proportion to the pairs.
_MOST, _LEAST = 40, 4
# Up to this n, the largest memory fits in cache. Beyond, it falls like n^-0.3, to 10 pairs at 1e6.
_CHEAP_UP_TO = 10_000
_SPARE_BYTES = (1 << 30) - (1 << 25)  # 1 GiB, less a margin for the passes' work space
_OWN_VECTORS = 7  # x, g, d, the anchor, the base, the trial point and its gradient
_WIDTHS = {"float32": 4, "float64": 8}


def room_for_pairs(free: float, n: int, precision: str, temporaries: int) -> float:
    """The bytes for each variable that pairs may take of the `free` ones.

    What the objective needs is unknown, so it gets half of what the solver's vectors leave. A
    pass's `temporaries`, which are counted in vectors, use that same half between its calls.
    """
    width = _WIDTHS[precision]
    spare = free / max(1, n) - _OWN_VECTORS * width
    return max(0.0, min(spare / 2, spare - temporaries * width))


def automatic_memory(
    n: int, precision: str, diagonal: bool, room: float = math.inf, on_device: bool = False
) -> tuple[int, bool]:
    """The number of pairs, and whether there is room for the diagonal, if that is wanted.

    A pair costs four passes over n numbers at each step, so long vectors get fewer. Together
    they take at most `room` bytes for each variable. Unless a device has told that room, they also
    take at most 1 GiB more than one pair in x's own precision.
    """
    by_time = max(_LEAST, min(_MOST, round(_MOST * (_CHEAP_UP_TO / n) ** 0.3)))
    allowed = min(_SPARE_BYTES / n + 2 * _WIDTHS[precision], room)
    allowed = room if on_device and room < math.inf else allowed
    by_room = int(allowed / (2 * _WIDTHS[pair_precision(precision, n)]))
    # The diagonal and its shadow take the room of one pair.
    diagonal = diagonal and by_room > 2
    return min(by_time, by_room - diagonal), diagonal
