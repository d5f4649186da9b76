"""The reference kernels, in Array API calls alone."""

import math
from collections.abc import Sequence

import array_api_compat as compat
import numpy as np

from scalcg_xp._arrays import Array, Namespace, copied, on_host, to_host
from scalcg_xp._vectors.kernels import Vectors
from scalcg_xp._vectors.protocol import MAXIMA, Move, Reading

# Elements per block. NumPy's stay in cache; torch needs larger ones to repay its calls.
_NUMPY_BLOCK = 1 << 15
_TORCH_BLOCK = 1 << 17
_SHORT = 2000

# The factors of a reading's sums, as positions in (old gradient, g, y, d, p, q).
_UNPAIRED = ((0, 3), (1, 1), (1, 2), (1, 3), (2, 2), (2, 3), (3, 3))
_PAIRED = (*_UNPAIRED, (1, 4), (1, 5), (2, 4), (2, 5), (3, 4), (3, 5))

_SQUARES_UNDERFLOW_BELOW = 1e-12


class PortableKernels:
    """Long arrays in host memory are updated in blocks, so temporaries stay in cache.

    Any other array is one block, and may be immutable: `+=` then rebinds the name.
    """

    def __init__(self, xp: Namespace, like: Array) -> None:
        self.xp = xp
        n = like.shape[0]
        size = _NUMPY_BLOCK if compat.is_numpy_array(like) else _TORCH_BLOCK
        self._blocks: Sequence[slice | None] = [None]
        if n > size and on_host(like) and not compat.is_jax_array(like):
            self._blocks = [slice(start, start + size) for start in range(0, n, size)]
        self._single = like.dtype == xp.float32
        self._empty = n == 0
        self._scalars_on_host = bool(compat.is_numpy_array(like))
        self._short = self._scalars_on_host and n <= _SHORT

    def trial(self, v: Vectors, step: float) -> Array:
        point = self._room(v.x)
        with np.errstate(all="ignore"):
            for block in self._blocks:
                point = _put(point, block, _along(v, block, step))
        return point

    def measure(self, v: Vectors, f: Array | float, gradient: Array, paired: bool) -> Reading:
        if self._empty:
            return Reading.of([0.0] * MAXIMA, float(f), [0.0] * len(_UNPAIRED))
        with np.errstate(all="ignore"):
            if self._short:
                r = self._measure_short(v, float(f), gradient, paired)
            else:
                r = self._measure_blocks(v, f, gradient, paired, normalize=False)
            if math.isnan(r.gg):  # some libraries' max loses a NaN
                return r._replace(gmax=math.nan, scaled_gmax=math.nan)
            if self._single and 0 < r.scaled_gmax < math.inf:
                overflowed = not math.isfinite(sum(r[MAXIMA + 1 :]))
                if overflowed or r.scaled_gmax < _SQUARES_UNDERFLOW_BELOW:
                    return self._measure_blocks(v, r.f, gradient, paired, normalize=True)
        return r

    def _measure_short(self, v: Vectors, f: float, gradient: Array, paired: bool) -> Reading:
        """On short NumPy arrays, calls cost more than arithmetic, so one product does all."""
        maxima, parts = self._factors(v, gradient, None, paired)
        rows = np.asarray(parts)
        gram = (rows[:4] @ rows.T).tolist()
        products = [gram[i][j] for i, j in (_PAIRED if paired else _UNPAIRED)]
        return Reading.of(maxima, f, products)

    def _measure_blocks(
        self, v: Vectors, f: Array | float, gradient: Array, paired: bool, normalize: bool
    ) -> Reading:
        """`normalize` keeps float32 products in range, at the price of more passes."""
        xp, factors = self.xp, _PAIRED if paired else _UNPAIRED
        scalars = []
        for block in self._blocks:
            maxima, parts = self._factors(v, gradient, block, paired)
            sizes = []
            if normalize:
                sizes = [xp.max(xp.abs(part)) + 1e-37 for part in parts]
                parts = [part / size for part, size in zip(parts, sizes, strict=True)]
            scalars += [*maxima, *(parts[i] @ parts[j] for i, j in factors), *sizes]
        f, table = self._fetch(f, scalars)
        sums = table[:, MAXIMA : MAXIMA + len(factors)]
        if normalize:
            sums = sums * table[:, MAXIMA + len(factors) :][:, np.array(factors)].prod(axis=2)
        return Reading.of(table[:, :MAXIMA].max(axis=0), f, sums.sum(axis=0).tolist())

    def _factors(
        self, v: Vectors, gradient: Array, block: slice | None, paired: bool
    ) -> tuple[list[Array], list[Array]]:
        """A block's two maxima, and its vectors in the order that `_PAIRED` counts them."""
        xp = self.xp
        old, g = _cut(v.g, block), _cut(gradient, block)
        gmax = scaled_gmax = xp.max(xp.abs(g))
        y = g - old
        if v.scale is not None:
            scale = _cut(v.scale, block)
            old, g, y = scale * old, scale * g, scale * y
            scaled_gmax = xp.max(xp.abs(g))
        pair = [_cut(v.p, block), _cut(v.q, block)] if paired else []
        return [gmax, scaled_gmax], [old, g, y, _cut(v.d, block), *pair]

    def _fetch(self, f: Array | float, scalars: list[Array]) -> tuple[float, Array]:
        """f, and a table on the host with one row for each block."""
        xp = self.xp
        if self._scalars_on_host:
            table = np.array(scalars)
        elif isinstance(f, float):
            table = to_host(xp.stack(scalars))
        else:
            joined = to_host(xp.concat([xp.stack(scalars), xp.reshape(f, (1,))]))
            table, f = joined[:-1], joined[-1]
        return float(f), table.astype(np.float64, copy=False).reshape(len(self._blocks), -1)

    def advance(self, v: Vectors, gradient: Array, move: Move) -> Array:
        point = self._room(v.x)
        with np.errstate(all="ignore"):
            for block in self._blocks:
                if move.anchor_step is not None:
                    v.anchor = _put(v.anchor, block, _along(v, block, move.anchor_step))
                v.x = _add(v.x, block, _stride(v, block, move.step))
                self._turn(v, _cut(gradient, block), block, move)
                point = _put(point, block, _along(v, block, move.next_step))
        return point

    def _turn(self, v: Vectors, g: Array, block: slice | None, move: Move) -> None:
        y = g - _cut(v.g, block)
        if move.slide:
            v.g = _add(v.g, block, (1 + move.slide) * y)
        else:
            v.g = _put(v.g, block, self._own(g, block))
        if v.scale is not None:
            scale = _cut(v.scale, block)
            g, y = scale * g, scale * y
        of_g, of_y, of_d, of_p, of_q = move.direction
        turned = of_g * g
        if of_y:
            turned += of_y * y
        if of_p or of_q:
            turned += of_p * _cut(v.p, block)
            turned += of_q * _cut(v.q, block)
        d = _cut(v.d, block)
        if move.keep_pair:
            v.p, v.q = _put(v.p, block, self._own(d, block)), _put(v.q, block, y)
        if of_d:
            d *= of_d
            d += turned
            v.d = d if block is None else v.d
        else:  # the old d may hold an inf
            v.d = _put(v.d, block, turned)

    def _own(self, values: Array, block: slice | None) -> Array:
        """Values that are safe to `_put`, which copies a block but adopts a whole array."""
        return copied(self.xp, values) if block is None else values

    def _room(self, like: Array) -> Array | None:
        return None if self._blocks[0] is None else self.xp.empty_like(like)

    def release(self) -> None:
        """These kernels hold nothing."""


def _cut(vector: Array, block: slice | None) -> Array:
    return vector if block is None else vector[block]


def _put(vector: Array, block: slice | None, values: Array) -> Array:
    if block is None:
        return values
    vector[block] = values
    return vector


def _add(vector: Array, block: slice | None, values: Array) -> Array:
    part = _cut(vector, block)
    part += values
    return part if block is None else vector


def _stride(v: Vectors, block: slice | None, step: float) -> Array:
    stride = step * _cut(v.d, block)
    if v.scale is not None:
        stride *= _cut(v.scale, block)
    return stride


def _along(v: Vectors, block: slice | None, step: float) -> Array:
    return _add(_stride(v, block, step), None, _cut(v.x, block))
