"""The reference kernels: the formulas, one Array API call at a time."""

import operator
from collections.abc import Sequence

import array_api_compat as compat
import numpy as np

from scalcg_xp._arrays import (
    Array,
    Namespace,
    full_precision,
    on_host,
    raise_trim_threshold,
    to_host,
)
from scalcg_xp._vectors import formulas
from scalcg_xp._vectors.formulas import WHOLE, cut, on_path, put
from scalcg_xp._vectors.kernels import Vectors, in_range
from scalcg_xp._vectors.protocol import SCALARS, InnerProducts, Request, StepUpdate, Table
from scalcg_xp._vectors.unpacking import products_from

# Elements per block. NumPy's temporaries then stay in L2 cache. A call of torch costs more, so its
# blocks are larger.
_NUMPY_BLOCK = 1 << 15
_TORCH_BLOCK = 1 << 17


class PortableKernels:
    """Long arrays in host memory are updated in blocks, so temporaries stay in cache."""

    def __init__(self, xp: Namespace, like: Array) -> None:
        self._on_numpy, n = bool(compat.is_numpy_array(like)), like.shape[0]
        # On short arrays, the wrappers around NumPy's own routines cost as much as those.
        self.xp = np if self._on_numpy else xp
        size = _NUMPY_BLOCK if self._on_numpy else _TORCH_BLOCK
        self._blocks: Sequence[slice] = [WHOLE]
        if n > size and on_host(like):
            self._blocks = [slice(start, start + size) for start in range(0, n, size)]
        self._dot = self._times = full_precision(operator.matmul, like)
        if self._on_numpy:
            raise_trim_threshold(like)
            # NumPy's dot is the quicker call, but copies a block of a matrix.
            self._dot = np.ndarray.dot
            self._times = self._dot if n <= size else self._times
        self._single, self._empty = like.dtype == xp.float32, n == 0
        self._device = compat.device(like)

    def allocate_point(self, like: Array) -> Array | None:
        return None if self._blocks[0] is WHOLE else self.xp.empty_like(like)

    @np.errstate(all="ignore")
    def trial(self, v: Vectors, step: float, point: Array) -> Array:
        for block in self._blocks:
            point = put(point, block, on_path(self.xp, v, block, step))
        return point

    @np.errstate(all="ignore")
    def measure(self, v: Vectors, f: Array | float, request: Request) -> InnerProducts:
        if self._empty:
            return InnerProducts.of(np.zeros(SCALARS + 4 * request.pairs))._replace(f=float(f))

        def fetch(unit: float, in_parts: bool) -> tuple[float, float, Table]:
            parts = []
            for block in self._blocks:
                parts += self._measure_block(v, block, request, unit, in_parts)
            (value, ratio), table = self._fetch(
                parts, f, 0.0 if v.step_ratio is None else v.step_ratio
            )
            return value, ratio, table

        return products_from(fetch, v, request, self._single)

    def _measure_block(
        self, v: Vectors, block: slice, request: Request, unit: float, in_parts: bool
    ) -> list[Array]:
        """A block's numbers, as short vectors that are still on the device."""
        xp, dot, times = self.xp, self._dot, self._times
        first_pair = v.pairs.pair(0) if request.with_d else None
        sizes, factors, columns = formulas.terms(xp, v, block, request.with_x, first_pair)
        head = [self._largest(sizes[0])]
        head += head if sizes[-1] is sizes[0] else [self._largest(size) for size in sizes[1:]]
        if in_parts:
            head += [part for a, b in factors for part in formulas.in_parts(xp, a, b)]
        else:
            head += [dot(a, b) for a, b in factors]
        numbers = [np.array(head) if self._on_numpy else xp.stack(head)]
        if request.pairs:
            if v.pairs.narrow:
                columns = formulas.narrowed(xp, v, block, columns, unit)
            slabs = v.pairs.used(request.pairs, block)
            numbers += [times(s, column) for column in columns[:2] for _, s, _ in slabs]
            numbers += [times(y, column) for column in columns[-2:] for _, _, y in slabs]
        return numbers

    def _largest(self, vector: Array) -> Array:
        sizes = abs(vector)
        return sizes[sizes.argmax()] if self._on_numpy else self.xp.max(sizes)

    def _fetch(self, parts: list[Array], *scalars: Array | float) -> tuple[list[float], Table]:
        """The scalars, and a table with one row for each block, on the host in one transfer."""
        xp, values = self.xp, list(scalars)
        if self._on_numpy:
            numbers = np.concatenate(parts, dtype=np.float64)
        else:
            held = [k for k, value in enumerate(values) if not isinstance(value, float)]
            joined = xp.concat([*(xp.reshape(values[k], (1,)) for k in held), *parts])
            fetched, numbers = np.split(to_host(joined).astype(np.float64), [len(held)])
            for k, value in zip(held, fetched, strict=True):
                values[k] = value
        return list(map(float, values)), numbers.reshape(len(self._blocks), -1)

    @np.errstate(all="ignore")
    def advance(self, v: Vectors, move: StepUpdate, point: Array) -> Array:
        xp, (weights, size) = self.xp, in_range(move.of_pairs, v.pairs.narrow)
        if weights.size and (self._single or v.pairs.narrow or not self._on_numpy):
            weights = xp.asarray(weights, dtype=v.pairs.dtype, device=self._device)
        for block in self._blocks:
            if move.anchor_step is not None:
                v.anchor = put(v.anchor, block, on_path(xp, v, block, move.anchor_step))
            pair = formulas.advance(
                xp, v, block, move, self._sums(v, block, weights, size), v.pairs.dtype
            )
            if move.keep and pair:
                v.pairs.put(move.keep.slot, block, *pair)
            point = put(point, block, on_path(xp, v, block, move.next_step))
        return point

    def _sums(self, v: Vectors, block: slice, weights: Array, size: float) -> list[Array]:
        sums: list[Array] = []
        for slots, s, y in v.pairs.used(weights.shape[1], block):
            for side, rows in enumerate((s, y)):
                own = weights[side, slots]
                # NumPy is ten times slower on a product with a single row.
                part = own * rows[0, :] if rows.shape[0] == 1 else self._times(own, rows)
                if side < len(sums):
                    sums[side] += part
                else:
                    sums.append(part)
        for side in range(len(sums) * v.pairs.narrow):
            sums[side] = self.xp.astype(sums[side], v.x.dtype)
            sums[side] *= size
        return sums

    @np.errstate(all="ignore")
    def gram(self, v: Vectors, pairs: int) -> Table:
        gram = np.zeros((pairs, pairs))
        if pairs and not self._empty:
            parts = [part for block in self._blocks for part in self._gram_block(v, block, pairs)]
            gram[np.tri(pairs, dtype=bool)] = self._fetch(parts)[1].sum(axis=0)
        return gram + np.tril(gram, -1).T

    def _gram_block(self, v: Vectors, block: slice, pairs: int) -> list[Array]:
        """The lower triangle, by rows. One product of matrices would wake BLAS's threads."""
        diagonal, times, numbers = cut(v.diagonal, block), self._times, []
        slabs = [y for _, _, y in v.pairs.used(pairs, block)]
        for k, slab in enumerate(slabs):
            for row in range(slab.shape[0]):
                weighted = diagonal * slab[row, :]
                numbers += [times(y, weighted) for y in (*slabs[:k], slab[: row + 1, :])]
        return numbers

    def release(self) -> None:
        """These kernels hold nothing."""
