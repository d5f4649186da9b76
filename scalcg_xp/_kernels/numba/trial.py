"""The passes that make a trial point, and the gradient there as a metric may take it."""

from collections.abc import Callable
from functools import cache

import numpy as np

from scalcg_xp._basics.arrays import Array
from scalcg_xp._basics.compiling import compiled
from scalcg_xp._kernels.numba.blocks import Variant, clip, holds, trial_value


@cache
def trial_for(variant: Variant, of_gradient: bool) -> Callable[..., None]:
    _, _, scaled, bounded, sides_vary, *_ = variant

    def trial(
        chunk: int,
        first: int,
        last: int,
        out: Array,
        gradient: Array,
        x: Array,
        d: Array,
        scale: Array,
        lower: Array,
        upper: Array,
        step: float,
    ) -> None:
        real, lowest, highest = x.dtype.type, lower[0], upper[0]
        for i in range(np.uint64(first), np.uint64(last)):
            w, held = scale[i] if scaled else real(1), False
            value = trial_value(x[i], real(step), w * d[i])
            if bounded:
                low = lower[i] if sides_vary and lower.size > 1 else lowest
                high = upper[i] if sides_vary and upper.size > 1 else highest
                value = clip(value, low, high)
            if of_gradient:
                if bounded:
                    held = holds(value, gradient[i], low, high)
                value = real(0) if held | (not abs(gradient[i]) < np.inf) else w * gradient[i]
            out[i] = value

    return compiled(trial, (*variant, of_gradient))
