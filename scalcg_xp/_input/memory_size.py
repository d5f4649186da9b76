"""How many pairs `memory="auto"` stands for. It depends on n and the dtype alone."""

from scalcg_xp._vectors import pair_precision

# The range of the default. It trades evaluations, which `gpu_bench evaluations --ablation` shows
# for several memories, against own time, which grows in proportion to the pairs.
_MOST, _LEAST = 40, 4
# Up to this n, the largest memory fits in cache. Beyond, it falls like n^-0.3, to 10 pairs at 1e6.
_CHEAP_UP_TO = 10_000
_SPARE_BYTES = (1 << 30) - (1 << 25)  # 1 GiB, less a margin for the passes' work space


def automatic_memory(n: int, precision: str, diagonal: bool) -> tuple[int, bool]:
    """The number of pairs, and whether there is room for the diagonal, if that is wanted.

    A pair costs four passes over n numbers at each step, so long vectors get fewer. Together
    they take at most 1 GiB more than one pair in x's own precision.
    """
    by_time = max(_LEAST, min(_MOST, round(_MOST * (_CHEAP_UP_TO / n) ** 0.3)))
    width = {"float32": 4, "float64": 8}
    by_room = (_SPARE_BYTES + 2 * n * width[precision]) // (
        2 * n * width[pair_precision(precision, n)]
    )
    # The diagonal and its shadow take the room of one pair.
    diagonal = diagonal and by_room > 2
    return min(by_time, by_room - diagonal), diagonal
