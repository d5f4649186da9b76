"""The portable kernels for short NumPy vectors, where the time goes into starting calls.

The vectors of an evaluation are the rows of one matrix. A single product then gives nearly all
inner products, and another most of the new direction. Scales, the paper's pair and numbers out of
range go to the reference.
"""

import math
from typing import NamedTuple

import numpy as np

from scalcg_xp._basics.arrays import Array
from scalcg_xp._kernels.portable import formulas
from scalcg_xp._kernels.portable.formulas import WHOLE
from scalcg_xp._kernels.portable.kernels import SMALL_PRODUCT, PortableKernels
from scalcg_xp._kernels.portable.unpacking import is_beyond_float32, ratio_to_bound
from scalcg_xp._kernels.scalars import in_range, unit_for
from scalcg_xp._vectors import InnerProducts, Request, StepUpdate, Table, Vectors


class _Projection(NamedTuple):
    """What the bounds do to a trial."""

    point: Array
    free: Array  # not held
    gaps: list[Array]  # the point less each finite side
    gmax: float
    bound_ratio: float
    chord_slope: float
    path_slope: float


class _Trial(NamedTuple):
    """What *measure* leaves beside the rows."""

    is_weighted: bool  # the rows of Mg and My are filled
    projection: _Projection | None


class StackedKernels(PortableKernels):
    def __init__(self, like: Array) -> None:
        super().__init__(np, like)
        self._rows: Array = None

    def _allocate(self, v: Vectors) -> None:
        """g, y and the chord d; then Mg and My; then d / D, Wy and d / W, for a diagonal."""
        rows = np.empty((8, v.x.shape[0]), v.x.dtype)
        self._plain, self._gy, self._weighted_gy = rows[:3], rows[:2], rows[3:5]
        self._g, self._y, self._d, _, _, *self._last_rows = rows
        self._sides = formulas.finite_sides(np, v.box, v.x.dtype) if v.box else []
        self._rows = rows

    def measure(self, v: Vectors, f: Array | float, request: Request) -> InnerProducts:
        # Without pairs there is less to save, and the rows would add to the peak of memory.
        is_usual = request.pairs and len(v.pairs.s) == 1 and not request.with_d
        if not is_usual or v.scale is not None:
            return super().measure(v, f, request)
        if self._rows is None:
            self._allocate(v)
        g, y, d, raw = self._g, self._y, self._d, v.trial_g
        np.subtract(raw, v.g, y)
        origin_slope = float(v.g.dot(v.d))
        if not (at := v.box and self._project(v, origin_slope)):
            g[...], d[...] = raw, v.d
        v.trial_work = _Trial(v.diagonal is not None or v.mg is not None, at or None)
        free_gmax, sums = _largest(abs(g)), self._inner_products(v)
        sensitivity = 0.0
        if request.with_x:  # at x itself, the gradient is the new one
            at_x = (g - y if at else v.g) if v.trial_step else g
            sensitivity = float(abs(at_x).dot(abs(v.x)))
        gmax, bound_ratio, *slopes = at[3:] if at else (free_gmax, 0.0, origin_slope, sums[2])
        ratio = 0.0 if v.step_ratio is None else float(v.step_ratio)
        head = gmax, free_gmax, bound_ratio, float(f), origin_slope
        pairs = self._with_the_pairs(v, request)
        p = InnerProducts._make((*head, *sums, 0.0, 0.0, *slopes, sensitivity, pairs, ratio))
        is_finite = math.isfinite(p.squares + p.yy + origin_slope + p.path_slope)
        if not is_finite or (self._single and is_beyond_float32(p)):
            return super().measure(v, f, request)
        return p

    def _inner_products(self, v: Vectors) -> tuple[float, ...]:
        """The fields of `InnerProducts` from gg to shadow_dd."""
        diagonal, shadow = v.diagonal, v.shadow
        if v.mg is not None:
            self._weighted_gy[0] = v.trial_mg
            np.subtract(v.trial_mg, v.mg, self._weighted_gy[1])
            g, y, d = self._plain.dot(self._rows[:5].T).tolist()
            return g[3], y[3], g[2], y[4], y[2], d[2], g[0], 0.0, 0.0
        if diagonal is None or shadow is None:
            (gg, gy, gd), (_, yy, yd), (_, _, dd) = self._plain.dot(self._plain.T).tolist()
            return gg, gy, gd, yy, yd, dd, gg, 0.0, 0.0
        if v.pairs.narrow:  # mixed types would be converted in each operation
            diagonal, shadow = diagonal.astype(float), shadow.astype(float)
        spread, shadow_y, shadow_d = self._last_rows
        np.multiply(self._gy, diagonal, self._weighted_gy)
        np.divide(self._d, diagonal, spread)
        np.multiply(self._y, shadow, shadow_y)
        np.divide(self._d, shadow, shadow_d)
        g, y, d = self._plain.dot(self._rows.T).tolist()
        return g[3], y[3], g[2], y[4], y[2], d[5], g[0], y[6], d[7]

    def _project(self, v: Vectors, origin_slope: float) -> _Projection:
        """Also fills the rows of g and the chord, and masks that of y."""
        raw, line, step, chord = v.trial_g, v.d, v.trial_step, self._d
        back = -step * line
        aim = v.x - back
        point = self._clipped(aim)
        projected, gaps, closing = raw, [], 0.0
        for side, _, limited in self._sides:
            gaps.append(gap := point - side)
            projected = limited(projected, gap)
        chord[...], chord_slope = line, origin_slope
        (stopped,) = (point != aim).nonzero()
        if stopped.size:
            chord[stopped] = (point[stopped] - v.x[stopped]) / step
            chord_slope, line, closing = float(v.g.dot(chord)), line.copy(), math.inf
            line[stopped] = 0
        else:
            for gap, (_, inward, _) in zip(gaps, self._sides):  # noqa: B905  (strict is slow)
                # Without the step inward, a variable that rests on the bound would give 0 / 0.
                closing = max(closing, _largest(back / (gap + inward)))
        free = (projected != 0) | (raw == 0)
        np.multiply(raw, free, self._g)
        if v.box and v.mg is not None:
            np.subtract(self._g, v.g * ~v.box.holds(v.x, v.g), self._y)
        else:
            self._y *= free & (chord != 0)
        gmax, ratio = _largest(abs(projected)), ratio_to_bound(closing)
        return _Projection(point, free, gaps, gmax, ratio, chord_slope, float(raw.dot(line)))

    def _clipped(self, point: Array) -> Array:
        for side, inward, _ in self._sides:
            point = np.maximum(point, side) if inward > 0 else np.minimum(point, side)
        return point

    def _with_the_pairs(self, v: Vectors, request: Request) -> Table:
        plain, count, unit = self._gy, request.pairs, 1.0
        weighted = plain if v.diagonal is None else self._weighted_gy
        if v.pairs.narrow:
            plain = ((unit := unit_for(request.gmax)) * plain).astype(np.float32)
            weighted = plain if v.diagonal is None else plain * v.diagonal
        if count * plain.size > SMALL_PRODUCT:
            table: Table = self._with_pairs(v, WHOLE, count, plain, weighted)
        else:
            table = np.empty((4, count), plain.dtype)
            plain.dot(v.pairs.s[0][:count].T, table[:2])
            weighted.dot(v.pairs.y[0][:count].T, table[2:])
        return np.divide(table, unit, dtype=float) if plain.itemsize == 4 else table

    def advance(self, v: Vectors, move: StepUpdate, point: Array) -> Array:
        at = v.trial_work
        if type(at) is not _Trial:
            return super().advance(v, move, point)
        if move.anchor_step is not None:
            v.anchor = self.trial(v, move.anchor_step, None)
        direction, projection = self._direction(v, move, at.is_weighted), at.projection
        if move.keep:
            y = self._y if v.mg is None else self._weighted_gy[1]
            pair = formulas.new_pair(np, v, WHOLE, move.keep, self._d, y, v.pairs.dtype)
            v.pairs.put(move.keep.slot, WHOLE, *pair)
        if v.mg is not None:
            v.mg = move.slide * self._weighted_gy[1] + self._weighted_gy[0]
        if move.slide:
            v.g = move.slide * (v.trial_g - v.g if projection else self._y) + v.trial_g
        else:
            v.g[...] = v.trial_g
        if projection and not move.slide:
            v.x, gaps = projection.point, projection.gaps
        else:
            v.x = self._clipped(move.step * v.d + v.x)
            gaps = [v.x - side for side, _, _ in self._sides]
        if projection:
            movable = projection.free
            for gap, (_, inward, _) in zip(gaps, self._sides):  # noqa: B905
                leaves = direction >= 0 if inward > 0 else direction <= 0
                movable = movable & (leaves | (gap != 0))
            direction *= movable
        v.d = direction
        return self._clipped(move.next_step * direction + v.x)

    def _direction(self, v: Vectors, move: StepUpdate, is_weighted: bool) -> Array:
        (of_g, of_y, of_d), weights, size = move.direction, move.of_pairs, 1.0
        if not of_d:  # the old d may hold an inf
            shares, rows = [of_g, of_y], self._weighted_gy if is_weighted else self._gy
        elif is_weighted:
            shares, rows = [of_d, of_g, of_y], self._rows[2:5]
        else:
            shares, rows = [of_g, of_y, of_d], self._plain
        direction = np.array(shares, rows.dtype).dot(rows)
        if count := weights.shape[1]:
            if self._single or v.pairs.narrow:
                weights, size = in_range(weights, v.pairs.narrow)
                weights = weights.astype(np.float32)
            of_s, of_t = weights[0].dot(v.pairs.s[0][:count]), weights[1].dot(v.pairs.y[0][:count])
            if is_weighted and v.mg is None:
                of_t *= v.diagonal
            of_s += of_t
            direction += np.multiply(of_s, size, dtype=float) if v.pairs.narrow else of_s
        return direction

    def release(self) -> None:
        self._rows = None


def _largest(values: Array) -> float:
    """`max` takes three times as long to call."""
    return float(values[values.argmax()])
