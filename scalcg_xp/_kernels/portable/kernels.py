"""The reference kernels: the formulas, one Array API call at a time."""

import math
from collections.abc import Sequence

import array_api_compat as compat
import numpy as np

from scalcg_xp._basics.arrays import (
    Array,
    Namespace,
    cast,
    copied,
    on_host,
    raise_trim_threshold,
    to_host,
)
from scalcg_xp._basics.precision import Product, full_precision_matmul
from scalcg_xp._kernels.portable import formulas
from scalcg_xp._kernels.portable.formulas import WHOLE, cut, on_path, put
from scalcg_xp._kernels.portable.unpacking import is_beyond_float32, multiplied_out, unpacked
from scalcg_xp._kernels.scalars import in_range, symmetric, unit_for
from scalcg_xp._vectors import (
    NO_PAIRS,
    SCALARS,
    InnerProducts,
    Request,
    StepUpdate,
    Table,
    Vectors,
    max_step,
    merged,
)

# Elements per block. NumPy's temporaries then stay in L2 cache. A call of torch costs more, so its
# blocks are larger.
NUMPY_BLOCK, _TORCH_BLOCK = 1 << 14, 1 << 18
# Up to this many multiplications, OpenBLAS multiplies two matrices without copying them first.
SMALL_PRODUCT = 10**6


class PortableKernels(max_step.LimitsSteps):
    """Long arrays in host memory are updated in blocks, so temporaries stay in cache."""

    def __init__(self, xp: Namespace, like: Array) -> None:
        self._on_numpy, n = bool(compat.is_numpy_array(like)), like.shape[0]
        self._on_host = on_host(like)
        # On short arrays, the wrappers around NumPy's own routines cost as much as those.
        self.xp = np if self._on_numpy else xp
        size = NUMPY_BLOCK if self._on_numpy else _TORCH_BLOCK
        self._blocks: Sequence[slice] = [WHOLE]
        if n > size and self._on_host:
            self._blocks = [slice(start, start + size) for start in range(0, n, size)]
        # A block's temporaries are up to 24 vectors with pairs, and 4 without.
        self._block_bytes = 8 * min(n, size) if self._on_host else 0
        raise_trim_threshold(4 * self._block_bytes)
        self._whole = self._blocks[0] is WHOLE
        self._dot = self._times = full_precision_matmul(xp, like)
        if self._on_numpy:
            # NumPy's dot is the quicker call, but copies a block of a matrix.
            self._dot = np.ndarray.dot
            self._times = self._dot if self._whole else self._times
        times = self._times
        # Of a matrix's rows. See precision.py.
        self._weighted_sum: Product = times if self._on_host else lambda w, rows: times(rows.T, w)
        self._join = self.xp.concat
        self._single, self._empty = like.dtype == xp.float32, n == 0
        self._short_cuts = self._on_host  # as the latest evaluation had them

    def allocate_point(self, like: Array) -> Array | None:
        return None if self._whole else self.xp.empty_like(like)

    def trial(self, v: Vectors, step: float, point: Array) -> Array:
        for block in self._blocks:
            point = put(point, block, on_path(self.xp, v, block, step))
        return point

    def usable_gradient(self, v: Vectors, g: Array, step: float) -> Array:
        usable = self.allocate_point(g)
        for block in self._blocks:
            part = formulas.usable_gradient(self.xp, v, block, cut(g, block), step)
            usable = put(usable, block, part)
        return usable

    def measure(self, v: Vectors, f: Array | float, request: Request) -> InnerProducts:
        if self._empty:
            return InnerProducts.of(np.zeros(SCALARS + 4 * request.pairs))._replace(f=float(f))
        self._short_cuts = self._on_host
        p = self._measure(v, f, request, False)
        if (
            v.box
            and self._short_cuts
            and math.isnan(p.squares + p.yy + p.origin_slope + p.path_slope)
        ):
            self._short_cuts = False  # a gradient may be infinite where it holds a variable
            p = self._measure(v, f, request, False)
        return self._measure(v, f, request, True) if self._single and is_beyond_float32(p) else p

    def _measure(
        self, v: Vectors, f: Array | float, request: Request, in_parts: bool
    ) -> InnerProducts:
        xp, dot = self.xp, self._dot
        first_pair = v.pairs.pair(0) if request.with_d else None
        unit = unit_for(request.gmax) if v.pairs.narrow else 1.0
        scalars: list[Array] = []
        tables = []
        for block in self._blocks:
            at = formulas.trial_of(xp, v, block, self._short_cuts)
            sizes, factors, columns = formulas.terms(xp, v, block, at, request.with_x, first_pair)
            scalars += [s[s.argmax()] for s in sizes] if self._on_numpy else map(xp.max, sizes)
            if in_parts:
                scalars += [part for a, b in factors for part in formulas.in_parts(xp, a, b)]
            else:
                scalars += [dot(a, b) for a, b in factors]
            if request.pairs:
                tables.append(self._pair_products(v, block, request.pairs, columns, unit))
        v.trial_work = at if self._whole else None
        f, step_ratio, numbers, tables = self._fetch(f, v.step_ratio, scalars, tables)
        count = len(sizes)
        if in_parts or not self._whole:
            rows = np.reshape(numbers, (len(self._blocks), -1))
            if in_parts:
                rows = np.array(
                    [row[:count] + multiplied_out(row[count:]) for row in rows.tolist()]
                )
            numbers = merged(rows, count).tolist()
        pairs = (
            NO_PAIRS
            if not tables
            else tables[0]
            if self._whole
            else np.sum(tables, axis=0, dtype=float)
        )
        if self._single or v.pairs.narrow:
            pairs = np.divide(pairs, unit, dtype=float)
        return unpacked(v, numbers[:count], f, numbers[count:], pairs, request.with_x, step_ratio)

    def _pair_products(
        self, v: Vectors, block: slice, pairs: int, columns: list[Array], unit: float
    ) -> Array:
        """The four rows of `InnerProducts.pairs`, still on the device."""
        xp = self.xp
        if v.pairs.narrow:
            stacked = v.pairs.matrix(len(columns), columns[0].shape[0])
            for k in range(2):
                stacked[k, :] = cast(xp, unit * columns[k], v.pairs.dtype)
            if len(columns) > 2:
                stacked[2:, :] = stacked[:2, :] * cut(v.diagonal, block)
        else:
            stacked = np.array(columns) if self._on_numpy else xp.stack(columns)
        return self._with_pairs(v, block, pairs, stacked[:2, :], stacked[-2:, :])

    def _with_pairs(
        self, v: Vectors, block: slice, pairs: int, plain: Array, weighted: Array
    ) -> Array:
        """The products of two rows with each s_i, and of two more with each y_i."""
        if self._block_bytes:
            raise_trim_threshold(24 * self._block_bytes)
            self._block_bytes = 0
        join, by_rows = self._join, self._by_rows
        tables = [
            join((by_rows(plain, s), by_rows(weighted, y)))
            for _, s, y in v.pairs.used(pairs, block)
        ]
        return tables[0] if len(tables) == 1 else join(tables, axis=1)

    def _by_rows(self, a: Array, b: Array) -> Array:
        """The inner product of each row of `a` with each of `b`."""
        if not self._on_host:  # see precision.py
            return self.xp.stack([self._times(b, a[k, :]) for k in range(a.shape[0])])
        width = SMALL_PRODUCT // (a.shape[0] * b.shape[0])
        if a.shape[1] <= width or not self._on_numpy:
            return self._times(a, b.T)
        return sum(a[:, k : k + width] @ b[:, k : k + width].T for k in range(0, a.shape[1], width))

    def _fetch(
        self, f: Array | float, step_ratio: Array | None, scalars: list[Array], tables: list[Array]
    ) -> tuple[float, float, list[float], list[Table]]:
        """The same on the host, in one transfer."""
        ratio = 0.0 if step_ratio is None else step_ratio
        if self._on_numpy:
            return float(f), float(ratio), list(map(float, scalars)), tables
        xp = self.xp
        held = [value for value in (f, ratio) if not isinstance(value, float)]
        parts = [xp.reshape(array, (-1,)) for array in (*held, xp.stack(scalars), *tables)]
        numbers = to_host(xp.concat(parts)).astype(np.float64)
        end = len(held) + len(scalars)
        fetched = numbers[:end].tolist()
        f, ratio = (value if isinstance(value, float) else fetched.pop(0) for value in (f, ratio))
        return f, ratio, fetched, list(numbers[end:].reshape(len(tables), 4, -1)) if tables else []

    def advance(self, v: Vectors, move: StepUpdate, point: Array) -> Array:
        xp, pairs, weights, size = self.xp, v.pairs, move.of_pairs, 1.0
        if weights.size and (self._single or pairs.narrow or not self._on_numpy):
            weights, size = in_range(weights, pairs.narrow)
            weights = pairs.uploaded(weights)
        for block in self._blocks:
            if move.anchor_step is not None:
                v.anchor = put(v.anchor, block, on_path(xp, v, block, move.anchor_step))
            at = v.trial_work or formulas.trial_of(xp, v, block, self._short_cuts)
            sums = self._sums(v, block, weights, size) if move.of_pairs.size else []
            pair = formulas.advance(xp, v, block, at, move, sums, pairs.dtype)
            if move.keep and pair:
                pairs.put(move.keep.slot, block, *pair)
            point = put(point, block, on_path(xp, v, block, move.next_step))
        return point

    def _sums(self, v: Vectors, block: slice, weights: Array, size: float) -> list[Array]:
        """The weighted sums of the s_i and of the y_i."""
        sums: list[Array] = []
        for slots, s, y in v.pairs.used(weights.shape[1], block):
            # NumPy is ten times slower on a product with a single row.
            times = self._weighted_sum if s.shape[0] > 1 else lambda own, rows: own * rows[0, :]
            of_s, of_y = times(weights[0, slots], s), times(weights[1, slots], y)
            if sums:
                of_s += sums[0]
                of_y += sums[1]
            sums = [of_s, of_y]
        if v.pairs.narrow:
            sums = [cast(self.xp, part, v.x.dtype) for part in sums]
            sums[0] *= size
            sums[1] *= size
        return sums

    def renew(self, v: Vectors, pairs: int) -> Table:
        xp, gram = self.xp, None
        for block in self._blocks:
            diagonal = formulas.renewed(xp, cut(v.shadow, block))
            v.diagonal = put(v.diagonal, block, diagonal)
            v.shadow = put(v.shadow, block, copied(xp, diagonal))
            if pairs and not self._empty:
                part = self._gram([y for _, _, y in v.pairs.used(pairs, block)], diagonal)
                gram = part if gram is None else gram + part
        return np.zeros((pairs, pairs)) if gram is None else symmetric(to_host(gram).astype(float))

    def _gram(self, slabs: list[Array], diagonal: Array) -> Array:
        xp, count = self.xp, sum(y.shape[0] for y in slabs)
        if not self._on_host:  # a row at a time, which needs one long temporary
            rows = (diagonal * y[k, :] for y in slabs for k in range(y.shape[0]))
            return xp.stack([xp.concat([self._times(y, row) for y in slabs]) for row in rows])
        width, gram = SMALL_PRODUCT // count**2 if self._on_numpy else NUMPY_BLOCK, 0
        for start in range(0, diagonal.shape[0], width):
            parts = [y[:, start : start + width] for y in slabs]
            ys = parts[0] if len(parts) == 1 else xp.concat(parts)
            gram = gram + self._by_rows(ys * diagonal[start : start + width], ys)
        return gram

    def release(self) -> None:
        """These kernels hold nothing."""
