"""The pass that moves x and g, forms the next direction and stores a pair."""

from collections.abc import Callable
from functools import cache

import numpy as np

from scalcg_xp._basics.arrays import Array
from scalcg_xp._basics.compiling import compiled
from scalcg_xp._kernels.numba.blocks import (
    BLOCK,
    WIDTH,
    Operands,
    Variant,
    clip,
    holds,
    pointer,
    trial_value,
)
from scalcg_xp._kernels.scalars import MOST_GROWTH


@cache
def advance_for(variant: Variant) -> Callable[..., None]:
    _, _, scaled, bounded, sides_vary, preconditioned, one_pair = variant

    def advance(
        chunk: int,
        first: int,
        last: int,
        point: Array,
        v: Operands,
        scalars: Array,
        weights: Array,
        slot: int,
    ) -> None:
        """`weights` are those of the pairs, and `slot` is that of the pair to store, or -1."""
        (
            x,
            direction,
            scale,
            lower,
            upper,
            gradient,
            old_gradient,
            mg,
            old_mg,
            diagonal,
            shadow,
            addresses,
        ) = v
        real, narrow = x.dtype.type, shadow.dtype.type
        learned, lower_varies, upper_varies = diagonal.size > 0, lower.size > 1, upper.size > 1
        step, slide, next_step, trial_step = scalars[0], scalars[1], scalars[2], scalars[3]
        of_g, of_y, of_d, size = scalars[4], scalars[5], scalars[6], scalars[7]
        d_factor, y_factor, zero, lowest, highest = (
            scalars[8],
            scalars[9],
            real(0),
            lower[0],
            upper[0],
        )
        # The weighted sums of the s_i and of the y_i. Then the new pair takes their place.
        work = np.empty((2, WIDTH), shadow.dtype)
        if one_pair:
            p, q = pointer(addresses[0, 0], shadow), pointer(addresses[1, 0], shadow)
            of_p, of_q = weights[0, 0], weights[1, 0]
        for start in range(np.uint64(first), np.uint64(last), BLOCK):
            stop = min(start + BLOCK, np.uint64(last))
            if not one_pair:
                for j in range(stop - start):
                    work[0, j] = work[1, j] = 0
                # Two pairs at a time halve the passes over `work`, and fetch more at once.
                for k in range(1, weights.shape[1], 2):
                    s, t = pointer(addresses[0, k], shadow), pointer(addresses[1, k], shadow)
                    s0, t0 = (
                        pointer(addresses[0, k - 1], shadow),
                        pointer(addresses[1, k - 1], shadow),
                    )
                    a, b, a0, b0 = (
                        weights[0, k],
                        weights[1, k],
                        weights[0, k - 1],
                        weights[1, k - 1],
                    )
                    for i in range(start, stop):
                        work[0, i - start] += a0 * s0[i] + a * s[i]
                        work[1, i - start] += b0 * t0[i] + b * t[i]
                for k in range(weights.shape[1] // 2 * 2, weights.shape[1]):
                    s, t = pointer(addresses[0, k], shadow), pointer(addresses[1, k], shadow)
                    a, b = weights[0, k], weights[1, k]
                    for i in range(start, stop):
                        work[0, i - start] += a * s[i]
                        work[1, i - start] += b * t[i]
            for i in range(start, stop):
                here, line, new, j = x[i], direction[i], gradient[i], i - start
                w = scale[i] if scaled else real(1)
                g, y, d = new, new - old_gradient[i], line
                moved = trial_value(here, step, w * line)
                if bounded:
                    low, high = (
                        lower[i] if sides_vary and lower_varies else lowest,
                        upper[i] if sides_vary and upper_varies else highest,
                    )
                    aim = trial_value(here, trial_step, w * line)
                    tried, moved = clip(aim, low, high), clip(moved, low, high)
                    d = (tried - here) / (trial_step * w) if tried != aim else line
                    held = holds(tried, new, low, high)
                    y = y if abs(y) < np.inf else zero  # an infinite gradient may hold a variable
                old_gradient[i] = new + slide * y if slide else new
                if preconditioned:
                    g, y = mg[i], mg[i] - old_mg[i]
                    old_mg[i] = g + slide * y if slide else g
                elif bounded:
                    g, y = zero if held else w * g, zero if held | (d == 0) else w * y
                else:
                    g, y = w * g, w * y
                of_s, of_t = (of_p * p[i], of_q * q[i]) if one_pair else (work[0, j], work[1, j])
                new_d = of_g * g + of_y * y + size * of_t
                new_d = (diagonal[i] * new_d if learned else new_d) + size * of_s
                new_d = new_d + of_d * d if of_d else new_d  # the old d may hold an inf
                if bounded:
                    new_d = zero if held | holds(moved, -new_d, low, high) else new_d
                ahead = trial_value(moved, next_step, w * new_d)
                x[i], direction[i], point[i] = (
                    moved,
                    new_d,
                    clip(ahead, low, high) if bounded else ahead,
                )
                work[0, j], work[1, j] = d_factor * d, y_factor * y
            if slot >= 0:
                s, t = pointer(addresses[0, slot], shadow), pointer(addresses[1, slot], shadow)
                for i in range(start, stop):
                    s[i], t[i] = work[0, i - start], work[1, i - start]
            if learned and slot >= 0:
                for i in range(start, stop):
                    a, b, entry = work[0, i - start], work[1, i - start], shadow[i]
                    shrink = b * b * entry - a * a / entry + narrow(1)
                    shadow[i] = entry / max(shrink, narrow(1 / MOST_GROWTH))

    return compiled(advance, variant)
