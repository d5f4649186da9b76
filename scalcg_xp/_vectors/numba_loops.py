"""The compiled loops of the fused CPU kernels. Importing this module imports Numba.

An argument that is None removes its branch at compile time. The loops are serial and free
of the GIL: Numba's own threads survive neither a fork nor two callers at once.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from scalcg_xp._arrays import Array

_Loop = Callable[..., None]


def _compiled(**options: Any) -> Callable[[_Loop], _Loop]:
    def decorate(loop: _Loop) -> _Loop:
        compiled: _Loop
        try:
            compiled = numba.njit(nogil=True, cache=True, **options)(loop)
        except RuntimeError:  # no folder to keep the cache in
            compiled = numba.njit(nogil=True, **options)(loop)
        return compiled

    return decorate


@_compiled()
def trial(point: Array, x: Array, d: Array, scale: Array | None, step: float) -> None:
    for i in range(x.size):
        along = d[i] if scale is None else scale[i] * d[i]
        point[i] = x[i] + step * along


# Reordering the sums lets them use SIMD; NaN and inf keep their meaning.
@_compiled(fastmath={"reassoc", "contract"})
def measure(
    row: Array,
    gradient: Array,
    old_gradient: Array,
    direction: Array,
    kept_p: Array | None,
    kept_q: Array | None,
    scale: Array | None,
) -> None:
    # As integers, the bits of |g| order like the numbers, put NaN on top, and use SIMD.
    top = scaled_top = np.int64(0)
    slope = gg = gy = gd = yy = yd = dd = gp = gq = yp = yq = dp = dq = np.float64(0)
    for i in range(gradient.size):
        g, old, d = np.float64(gradient[i]), np.float64(old_gradient[i]), np.float64(direction[i])
        y = g - old
        top = max(top, np.float64(abs(g)).view(np.int64))
        if scale is not None:
            g, old, y = scale[i] * g, scale[i] * old, scale[i] * y
            scaled_top = max(scaled_top, np.float64(abs(g)).view(np.int64))
        slope += old * d
        gg += g * g
        gy += g * y
        gd += g * d
        yy += y * y
        yd += y * d
        dd += d * d
        if kept_p is not None and kept_q is not None:
            p, q = np.float64(kept_p[i]), np.float64(kept_q[i])
            gp += g * p
            gq += g * q
            yp += y * p
            yq += y * q
            dp += d * p
            dq += d * q
    row[0] = np.int64(top).view(np.float64)
    row[1] = np.int64(top if scale is None else scaled_top).view(np.float64)
    for k, total in enumerate((slope, gg, gy, gd, yy, yd, dd, gp, gq, yp, yq, dp, dq)):
        row[3 + k] = total


@_compiled()
def advance(
    point: Array,
    x: Array,
    old_gradient: Array,
    direction: Array,
    gradient: Array,
    kept_p: Array | None,
    kept_q: Array | None,
    new_p: Array | None,
    new_q: Array | None,
    scale: Array | None,
    scalars: Array,
) -> None:
    step, slide, next_step, of_g, of_y, of_d, of_p, of_q = scalars
    for i in range(x.size):
        g, d = gradient[i], direction[i]
        y = g - old_gradient[i]
        old_gradient[i] = g + slide * y if slide else g
        along = d
        if scale is not None:
            g, y, along = scale[i] * g, scale[i] * y, scale[i] * d
        moved = x[i] + step * along
        turned = of_g * g + of_y * y + of_d * d if of_d else of_g * g + of_y * y
        if kept_p is not None and kept_q is not None:
            turned += of_p * kept_p[i] + of_q * kept_q[i]
        if new_p is not None and new_q is not None:
            new_p[i], new_q[i] = d, y
        x[i], direction[i] = moved, turned
        point[i] = moved + next_step * (turned if scale is None else scale[i] * turned)
