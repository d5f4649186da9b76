"""The pass that makes a trial point: x + step d, clipped to the box."""

from collections.abc import Callable
from functools import cache

import numpy as np

from scalcg_xp._arrays import Array
from scalcg_xp._numba import compiled
from scalcg_xp._vectors.numba_loops.blocks import (
    Variant,
    clip,
    trial_value,
)


@cache
def trial_for(variant: Variant) -> Callable[..., None]:
    _, _, scaled, bounded, sides_vary, *_ = variant

    def trial(
        chunk: int,
        first: int,
        last: int,
        point: Array,
        x: Array,
        d: Array,
        scale: Array,
        lower: Array,
        upper: Array,
        step: float,
    ) -> None:
        step, lowest, highest = x.dtype.type(step), lower[0], upper[0]
        for i in range(np.uint64(first), np.uint64(last)):
            value = trial_value(x[i], step, scale[i] * d[i] if scaled else d[i])
            if bounded:
                value = clip(
                    value,
                    lower[i] if sides_vary and lower.size > 1 else lowest,
                    upper[i] if sides_vary and upper.size > 1 else highest,
                )
            point[i] = value

    return compiled(trial, variant)
