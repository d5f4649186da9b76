"""The pass that takes all inner products and maxima of an evaluation."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from scalcg_xp._basics.arrays import Array
from scalcg_xp._basics.compiling import compiled, inner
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
from scalcg_xp._vectors import SCALARS


@cache
def measure_for(variant: Variant) -> Callable[..., None]:
    _, _, scaled, bounded, sides_vary, preconditioned, one_pair = variant

    def measure(
        chunk: int,
        first: int,
        last: int,
        table: Array,
        v: Operands,
        step: float,
        with_x: bool,
        unit: float,
    ) -> None:
        """Fills the chunk's row of `table` with the numbers of `InnerProducts`, in their order."""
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
        real, narrow, pairs = x.dtype.type, shadow.dtype.type, (table.shape[1] - SCALARS) // 4
        learned, lower_varies, upper_varies = diagonal.size > 0, lower.size > 1, upper.size > 1
        step, zero, lowest, highest = real(step), real(0), lower[0], upper[0]
        columns = np.empty((4, WIDTH), shadow.dtype)  # g, y, Dg and Dy, for the pairs
        if one_pair:
            p, q = pointer(addresses[0, 0], shadow), pointer(addresses[1, 0], shadow)
        gmax = free_gmax = bound_ratio = np.int64(0)
        slope = gg = gy = gd = yy = yd = dd = squares = shadow_yy = shadow_dd = dp = dq = 0.0
        chord_slope = path_slope = sensitivity = pg = py = qg = qy = 0.0
        for start in range(np.uint64(first), np.uint64(last), BLOCK):
            stop = min(start + BLOCK, np.uint64(last))
            for i in range(start, stop):
                new, old, line = gradient[i], old_gradient[i], direction[i]
                w = scale[i] if scaled else real(1)
                size, before, chord = new, old, line
                if bounded:
                    here = x[i]
                    low, high = (
                        lower[i] if sides_vary and lower_varies else lowest,
                        upper[i] if sides_vary and upper_varies else highest,
                    )
                    aim = trial_value(here, step, w * line)
                    point = clip(aim, low, high)
                    chord = (point - here) / (step * w) if point != aim else line
                    held, was_held = holds(point, new, low, high), holds(here, old, low, high)
                    new = zero if held else new
                    if preconditioned:
                        before = zero if was_held else old
                    else:
                        before = new if held | (chord == 0) else old
                    size = clip(new, point - high, point - low) + zero * new
                    distance = high - here if line > 0 else here - low
                    bound_ratio = max(
                        bound_ratio, _bits(step * w * line / distance if line != 0 else zero)
                    )
                    old = old if line != 0 else zero  # it may be infinite where it held a variable
                    chord_slope += np.float64(w * old) * chord
                    path_slope += (
                        np.float64(w * (gradient[i] if (point == aim) & (line != 0) else zero))
                        * line
                    )
                    sensitivity += abs(np.float64(before if step else new) * here)
                g, d = np.float64(w * new), np.float64(chord)
                y = g - w * before
                if bounded or scaled:
                    gmax = max(gmax, _bits(size))
                free_gmax = max(free_gmax, _bits(g))
                slope += np.float64(w * old) * line
                gd += g * d
                yd += y * d
                squares += g * g
                of_g, of_y, spread = g, y, d
                if learned:
                    of_g, of_y, spread = (
                        diagonal[i] * g,
                        diagonal[i] * y,
                        narrow(1) / diagonal[i] * d,
                    )
                    shadow_yy += shadow[i] * (y * y)
                    shadow_dd += narrow(1) / shadow[i] * (d * d)
                elif preconditioned:
                    of_g, of_y = np.float64(mg[i]), np.float64(mg[i]) - old_mg[i]
                gg += g * of_g
                gy += y * of_g
                yy += y * of_y
                dd += d * spread
                if one_pair:
                    pg, py, dp = pg + p[i] * g, py + p[i] * y, dp + p[i] * d
                    qg, qy, dq = qg + q[i] * g, qy + q[i] * y, dq + q[i] * d
                else:
                    j = i - start
                    columns[0, j], columns[1, j] = unit * g, unit * y
                    columns[2, j], columns[3, j] = (
                        unit * (of_g if learned else g),
                        unit * (of_y if learned else y),
                    )
            if with_x and not bounded:
                for i in range(start, stop):
                    sensitivity += abs(np.float64(old_gradient[i] if step else gradient[i]) * x[i])
            if not one_pair:
                # Two pairs at a time halve the reads of `columns`, and fetch more at once.
                for slot in range(0, pairs, 2):
                    other = min(slot + 1, pairs - 1)
                    s, t = pointer(addresses[0, slot], shadow), pointer(addresses[1, slot], shadow)
                    u, z = (
                        pointer(addresses[0, other], shadow),
                        pointer(addresses[1, other], shadow),
                    )
                    sg = sy = tg = ty = ug = uy = zg = zy = narrow(0)
                    for i in range(start, stop):
                        a, b = columns[0, i - start], columns[1, i - start]
                        sg, sy, ug, uy = sg + s[i] * a, sy + s[i] * b, ug + u[i] * a, uy + u[i] * b
                        a, b = columns[2, i - start], columns[3, i - start]
                        tg, ty, zg, zy = tg + t[i] * a, ty + t[i] * b, zg + z[i] * a, zy + z[i] * b
                    for k, (one, two) in enumerate(((sg, ug), (sy, uy), (tg, zg), (ty, zy))):
                        table[chunk, SCALARS + k * pairs + slot] += one / unit
                        if other > slot:
                            table[chunk, SCALARS + k * pairs + other] += two / unit
        if not bounded:
            chord_slope, path_slope = slope, gd
        maxima = (
            _number(gmax if bounded or scaled else free_gmax),
            _number(free_gmax),
            _number(bound_ratio),
        )
        sums = 0.0, slope, gg, gy, gd, yy, yd, dd, squares, shadow_yy, shadow_dd, dp, dq
        for k, number in enumerate(maxima + sums + (chord_slope, path_slope, sensitivity * with_x)):
            table[chunk, k] = number
        if one_pair:
            for k, number in enumerate((pg, py, qg, qy)):
                table[chunk, SCALARS + k] = number

    return compiled(measure, variant, reorders_sums=True)


@inner
def _bits(value: float) -> Any:
    """|value| as an integer. Those order like the numbers, rank NaN highest, and use SIMD."""
    return np.float64(abs(value)).view(np.int64)


@inner
def _number(bits: Any) -> Any:
    return np.int64(bits).view(np.float64)
