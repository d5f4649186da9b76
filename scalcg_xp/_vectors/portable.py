"""The reference kernels, in Array API calls alone."""

import math
import operator
from collections.abc import Sequence
from typing import NamedTuple

import array_api_compat as compat
import numpy as np

from scalcg_xp._arrays import Array, Namespace, copied, keep_heap_for_blocks, on_host, to_host
from scalcg_xp._vectors.box import Box
from scalcg_xp._vectors.kernels import MOST_GROWTH, Vectors, in_range, unit_for
from scalcg_xp._vectors.pairs import Slab
from scalcg_xp._vectors.protocol import (
    MAXIMA,
    NO_PAIRS,
    SCALARS,
    Keep,
    Move,
    Probe,
    Reading,
    Table,
)

# Elements per block. NumPy's stay in cache; torch needs larger ones to repay its calls.
_NUMPY_BLOCK = 1 << 15
_TORCH_BLOCK = 1 << 17
_WHOLE = slice(None)

_SQUARES_UNDERFLOW_BELOW = 1e-12


class _Landing(NamedTuple):
    """A trial in a box."""

    point: Array
    stopped: Array  # by a bound
    chord: Array
    held: Array
    g: Array
    before: Array  # g - y


class PortableKernels:
    """Long arrays in host memory are updated in blocks, so temporaries stay in cache.

    Any other array is one block, and may be immutable: `+=` then rebinds the name.
    """

    def __init__(self, xp: Namespace, like: Array, pair_precision: str) -> None:
        self._on_numpy = bool(compat.is_numpy_array(like))
        # On short arrays, the wrappers around NumPy's own routines cost as much as those.
        self.xp = np if self._on_numpy else xp
        self._dot = np.ndarray.dot if self._on_numpy else operator.matmul
        n = like.shape[0]
        size = _NUMPY_BLOCK if self._on_numpy else _TORCH_BLOCK
        self._blocks: Sequence[slice] = [_WHOLE]
        if n > size and on_host(like) and not compat.is_jax_array(like):
            self._blocks = [slice(start, start + size) for start in range(0, n, size)]
        # NumPy's dot is the quicker call, but copies a block of a matrix.
        self._times = self._dot if self._blocks[0] is _WHOLE else operator.matmul
        self._single = like.dtype == xp.float32
        self._device = compat.device(like)
        if self._on_numpy:
            keep_heap_for_blocks(like)
        self._empty = n == 0
        self._least_shrink = xp.full(
            (), 1 / MOST_GROWTH, dtype=getattr(xp, pair_precision), device=self._device
        )

    def room(self, like: Array) -> Array | None:
        return None if self._blocks[0] is _WHOLE else self.xp.empty_like(like)

    @np.errstate(all="ignore")
    def trial(self, v: Vectors, step: float, point: Array) -> Array:
        for block in self._blocks:
            point = _put(point, block, self._on_path(v, block, step))
        return point

    def _on_path(self, v: Vectors, block: slice, step: float) -> Array:
        point = _along(v, block, step)
        return v.box.cut(block).clip(self.xp, point) if v.box else point

    def _land(self, v: Vectors, block: slice, box: Box) -> _Landing:
        xp, x, d, old, g = self.xp, *(_cut(a, block) for a in (v.x, v.d, v.g, v.trial_g))
        aim = _along(v, block, v.trial_step)
        point = box.clip(xp, aim)
        stopped, held = point != aim, box.holds(point, g)
        stride = v.trial_step if v.scale is None else v.trial_step * _cut(v.scale, block)
        chord, free = xp.where(stopped, (point - x) / stride, d), xp.where(held, 0.0, g)
        if v.mg is None:
            before = xp.where(held | (chord == 0), free, old)
        else:
            before = xp.where(box.holds(x, old), 0.0, old)
        return _Landing(point, stopped, chord, held, free, before)

    @np.errstate(all="ignore")
    def measure(self, v: Vectors, f: Array | float, probe: Probe) -> Reading:
        if self._empty:
            return Reading.of(np.zeros(SCALARS + 4 * probe.pairs))._replace(f=float(f))
        r = self._measure(v, f, probe, normalize=False)
        if math.isnan(r.squares) or (
            v.box and math.isnan(r.path_slope)
        ):  # some libraries' max loses a NaN
            return r._replace(gmax=math.nan, scaled_gmax=math.nan)
        if self._single and 0 < r.scaled_gmax < math.inf:
            overflowed = not math.isfinite(sum(r[MAXIMA + 1 : SCALARS]))
            if overflowed or r.scaled_gmax < _SQUARES_UNDERFLOW_BELOW:
                return self._measure(v, r.f, probe, normalize=True)
        return r

    def _measure(self, v: Vectors, f: Array | float, probe: Probe, normalize: bool) -> Reading:
        """`normalize` keeps float32 products in range, at the price of more passes."""
        unit = unit_for(probe.gmax) if v.pairs.narrow else 1.0
        f, table = self._fetch(
            f, [self._measure_block(v, block, probe, unit, normalize) for block in self._blocks]
        )
        end, maxima = table.shape[1] - 4 * probe.pairs, MAXIMA - (v.box is None)
        if normalize:
            products = table[:, maxima:end].reshape(len(table), -1, 3).prod(axis=2)
            table = np.hstack([table[:, :maxima], products, table[:, end:]])
            end = maxima + products.shape[1]
        row = table[0]
        if len(table) > 1:
            row = np.append(table[:, :maxima].max(axis=0), table[:, maxima:].sum(axis=0))
        numbers = row[:end].tolist()
        sensitivity = numbers.pop() if probe.with_x else 0.0
        # Fill in what this run had no need to take.
        gmax, scaled_gmax, reach = numbers[:MAXIMA] if v.box else (*numbers[:maxima], 0.0)
        sums = numbers[maxima : -2 if v.box else None]
        slopes = numbers[-2:] if v.box else (sums[0], sums[3])
        if v.diagonal is None and v.mg is None:
            sums[7:7] = [sums[1], 0.0, 0.0]  # without a metric, `squares` is gg
        sums += [0.0] * (SCALARS - MAXIMA - 4 - len(sums))
        pairs = row[end:].reshape(4, -1) if probe.pairs else NO_PAIRS
        pairs = pairs if unit == 1 else pairs / unit
        return Reading._make([gmax, scaled_gmax, reach, f, *sums, *slopes, sensitivity, pairs])

    def _measure_block(
        self, v: Vectors, block: slice, probe: Probe, unit: float, normalize: bool
    ) -> list[Array]:
        """A block's numbers, as short vectors that are still on the device."""
        xp, dot, largest = self.xp, self._dot, self._largest
        old, g, d = v.g, v.trial_g, v.d
        if block is not _WHOLE:
            old, g, d = old[block], g[block], d[block]
        scale = None if v.scale is None else _cut(v.scale, block)
        line, last = d, []
        if v.box:
            box, x = v.box.cut(block), _cut(v.x, block)
            at = self._land(v, block, box)
            room = box.room(xp, x, d > 0)
            shares = xp.where(d == 0, 0.0, _stride(v, block, v.trial_step) / room)
            maxima = [xp.max(box.projected(xp, at.point, g)), None, largest(shares)]
            last = [(g if scale is None else scale * g, xp.where(at.stopped, 0.0, d))]
            g, y, d = at.g, at.g - at.before, at.chord
        else:
            maxima, y = [largest(g)] * 2, g - old
        if probe.with_x:
            at_x = g if not probe.step else at.before if v.box else old
            last.append((abs(at_x), abs(_cut(v.x, block))))
        if scale is not None:
            old, g, y = scale * old, scale * g, scale * y
        if v.box or scale is not None:
            maxima[1] = largest(g)
        mg, my, spread, more = g, y, d, []
        if v.diagonal is not None:
            diagonal, shadow = _cut(v.diagonal, block), _cut(v.shadow, block)
            if v.pairs.narrow:  # mixed types would be converted in each operation
                diagonal, shadow = xp.astype(diagonal, g.dtype), xp.astype(shadow, g.dtype)
            mg, my, spread = diagonal * g, diagonal * y, d / diagonal
            more = [(g, g), (y, shadow * y), (d, d / shadow)]
        elif v.mg is not None:
            mg = _cut(v.trial_mg, block)
            my, more = mg - _cut(v.mg, block), [(g, g)]
        elif probe.with_d:
            more = [(d, _cut(kept, block)) for kept in v.pairs.pair(0)]
        factors = [(old, line), (g, mg), (y, mg), (g, d), (y, my), (y, d), (d, spread), *more]
        factors += [(old, d), *last] if v.box else last
        if normalize:
            sums = [part for a, b in factors for part in self._product_in_parts(a, b)]
        else:
            sums = [dot(a, b) for a, b in factors]
        head = maxima + sums
        numbers = [np.array(head) if self._on_numpy else xp.stack(head)]
        if probe.pairs:
            columns = [g, y, mg, my] if v.diagonal is not None else [g, y]
            if v.pairs.narrow:
                columns = [xp.astype(unit * column, v.pairs.dtype) for column in (g, y)]
                if v.diagonal is not None:
                    columns += [_cut(v.diagonal, block) * column for column in columns]
            slabs = v.pairs.used(probe.pairs, block)
            times = self._times
            numbers += [times(s, column) for column in columns[:2] for _, s, _ in slabs]
            numbers += [times(y, column) for column in columns[-2:] for _, _, y in slabs]
        return numbers

    def _largest(self, vector: Array) -> Array:
        sizes = abs(vector)
        return sizes[sizes.argmax()] if self._on_numpy else self.xp.max(sizes)

    def _product_in_parts(self, a: Array, b: Array) -> tuple[Array, Array, Array]:
        size_a, size_b = self._largest(a) + 1e-37, self._largest(b) + 1e-37
        return (a / size_a) @ (b / size_b), size_a, size_b

    def _fetch(self, f: Array | float, blocks: list[list[Array]]) -> tuple[float, Table]:
        """f, and a table on the host with one row for each block, in one transfer."""
        xp = self.xp
        parts = blocks[0] if len(blocks) == 1 else [part for block in blocks for part in block]
        if self._on_numpy:
            numbers = np.concatenate(parts, dtype=np.float64)
        elif isinstance(f, float):
            numbers = to_host(xp.concat(parts)).astype(np.float64)
        else:
            joined = to_host(xp.concat([*parts, xp.reshape(f, (1,))])).astype(np.float64)
            numbers, f = joined[:-1], joined[-1]
        return float(f), numbers.reshape(len(blocks), -1)

    @np.errstate(all="ignore")
    def advance(self, v: Vectors, move: Move, point: Array) -> Array:
        weights, size = in_range(move.of_pairs, v.pairs.narrow)
        if weights.size and (self._single or v.pairs.narrow or not self._on_numpy):
            weights = self.xp.asarray(weights, dtype=v.pairs.dtype, device=self._device)
        for block in self._blocks:
            if move.anchor_step is not None:
                v.anchor = _put(v.anchor, block, self._on_path(v, block, move.anchor_step))
            self._turn(v, block, move, weights, size)
            point = _put(point, block, self._on_path(v, block, move.next_step))
        return point

    def _turn(self, v: Vectors, block: slice, move: Move, weights: Array, size: float) -> None:
        g, d = _cut(v.trial_g, block), _cut(v.d, block)
        box = v.box and v.box.cut(block)
        at = box and self._land(v, block, box)
        v.g, y = self._follow(v.g, g, block, move.slide)
        if at:
            g, y, d = at.g, at.g - at.before, at.chord
            x = self._on_path(v, block, move.step) if move.slide else at.point
            v.x = _put(v.x, block, x)
        else:
            v.x = _add(v.x, block, _stride(v, block, move.step))
        if v.mg is not None:
            g = _cut(v.trial_mg, block)
            v.mg, y = self._follow(v.mg, g, block, move.slide)
        elif v.scale is not None:
            scale = _cut(v.scale, block)
            g, y = scale * g, scale * y
        of_g, of_y, of_d = move.direction
        turned = of_g * g
        if of_y:
            turned += of_y * y
        slabs = v.pairs.used(weights.shape[1], block)
        if slabs:
            turned += self._combined(v, slabs, weights, 1, size)
        if v.diagonal is not None:
            turned *= _cut(v.diagonal, block)
        if slabs:
            turned += self._combined(v, slabs, weights, 0, size)
        if move.keep:
            self._keep(v, block, move.keep, d, y)
        if box and at:
            turned = turned + of_d * d if of_d else turned
            v.d = _put(v.d, block, self.xp.where(at.held | box.holds(x, -turned), 0.0, turned))
        elif of_d:
            d *= of_d
            d += turned
            v.d = d if block is _WHOLE else v.d
        else:  # the old d may hold an inf
            v.d = _put(v.d, block, turned)

    def _follow(self, old: Array, new: Array, block: slice, slide: float) -> tuple[Array, Array]:
        """`old` brought to the new x, and its change up to the trial point."""
        change = new - _cut(old, block)
        if slide:
            return _add(old, block, (1 + slide) * change), change
        # `_put` copies a block, but adopts a whole array.
        return _put(old, block, copied(self.xp, new) if block is _WHOLE else new), change

    def _combined(
        self, v: Vectors, slabs: list[Slab], weights: Array, side: int, size: float
    ) -> Array:
        """The weighted sum of the s_i, on side 0, or of the y_i."""
        total: Array = None
        for slots, s, y in slabs:
            own, rows = weights[side, slots], y if side else s
            # NumPy is ten times slower on a product with a single row.
            part = own * rows[0, :] if rows.shape[0] == 1 else self._times(own, rows)
            if total is None:
                total = part
            else:
                total += part
        if v.pairs.narrow:
            total = self.xp.astype(total, v.x.dtype)
            total *= size
        return total

    def _keep(self, v: Vectors, block: slice, keep: Keep, d: Array, y: Array) -> None:
        xp = self.xp
        s, y = keep.d_factor * d, keep.y_factor * y
        if v.pairs.narrow:
            s, y = xp.astype(s, v.pairs.dtype), xp.astype(y, v.pairs.dtype)
        v.pairs.put(keep.slot, block, s, y)
        if keep.updates_shadow:
            shadow = _cut(v.shadow, block)
            y *= y
            y *= shadow
            s *= s
            s /= shadow
            y -= s
            y += 1.0
            v.shadow = _put(v.shadow, block, shadow / xp.maximum(y, self._least_shrink))

    @np.errstate(all="ignore")
    def gram(self, v: Vectors, pairs: int) -> Table:
        gram = np.zeros((pairs, pairs))
        if pairs and not self._empty:
            blocks = [self._gram_block(v, block, pairs) for block in self._blocks]
            gram[np.tri(pairs, dtype=bool)] = self._fetch(0.0, blocks)[1].sum(axis=0)
        return gram + np.tril(gram, -1).T

    def _gram_block(self, v: Vectors, block: slice, pairs: int) -> list[Array]:
        """The lower triangle, by rows. One product of matrices would wake BLAS's threads."""
        diagonal, times, numbers = _cut(v.diagonal, block), self._times, []
        slabs = [y for _, _, y in v.pairs.used(pairs, block)]
        for k, slab in enumerate(slabs):
            for row in range(slab.shape[0]):
                weighted = diagonal * slab[row, :]
                numbers += [times(y, weighted) for y in (*slabs[:k], slab[: row + 1, :])]
        return numbers

    def release(self) -> None:
        """These kernels hold nothing."""


def _cut(vector: Array, block: slice) -> Array:
    return vector if block is _WHOLE else vector[block]


def _put(vector: Array, block: slice, values: Array) -> Array:
    if block is _WHOLE:
        return values
    vector[block] = values
    return vector


def _add(vector: Array, block: slice, values: Array) -> Array:
    part = vector if block is _WHOLE else vector[block]
    part += values
    return part if block is _WHOLE else vector


def _stride(v: Vectors, block: slice, step: float) -> Array:
    stride = step * (v.d if block is _WHOLE else v.d[block])
    if v.scale is not None:
        stride *= _cut(v.scale, block)
    return stride


def _along(v: Vectors, block: slice, step: float) -> Array:
    point = _stride(v, block, step)
    point += v.x if block is _WHOLE else v.x[block]
    return point
