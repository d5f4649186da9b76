"""Launching the fused CUDA kernels on CuPy arrays.

The caller makes the arrays' device current; launches go to the current stream. Coefficients and
addresses travel as the kernels' arguments, so nothing is uploaded.
"""

import math
import struct
from operator import attrgetter
from typing import Any

import numpy as np

from scalcg_xp._basics.arrays import Array, Namespace
from scalcg_xp._basics.cuda import C_TYPES, THREADS, WARP, by_value, load, read_source
from scalcg_xp._kernels.scalars import in_range, unit_for
from scalcg_xp._vectors import (
    MAXIMA,
    MOST_PAIRS,
    NO_NEW_PAIR,
    SCALARS,
    InnerProducts,
    Request,
    StepUpdate,
    Table,
    Vectors,
    max_step,
)

# These must match kernels.cu.
PAIRS_PER_TILE = {4: 4, 8: 2}  # by the bytes of a pair's entry
_GRAM_TILE = 4
_SCALED, _DIAGONAL, _PRECONDITIONED, _WITH_D = 1, 2, 4, 8
_SET_ANCHOR, _UPDATE_SHADOW, _BOUNDED, _WITH_X = 16, 32, 64, 128
_arrays_of = attrgetter(
    "x", "g", "d", "anchor", "scale", "diagonal", "shadow", "mg", "trial_g", "trial_mg"
)

# The most blocks of a launch: enough to fill a large GPU. It is the same for every device, so that
# the order of the sums is too.
_MOST_BLOCKS = 4096
# The fewest terms of a sum that a thread takes. Merging the threads' sums, in float64, is then a
# small part of the work; the roofline benchmark counts it.
_TERMS_PER_THREAD = 32

# The inner products that the scaling by `unit` multiplies once, and twice.
_LINEAR = "gmax free_gmax origin_slope gd yd chord_slope path_slope sensitivity"
_QUADRATIC = "gg gy yy squares shadow_yy"
_SCALED_FIELDS = [InnerProducts._fields.index(f) for f in _LINEAR.split() + 2 * _QUADRATIC.split()]

_TOTALS = ("total<float>", "total<double>")


def instantiations(types: str) -> tuple[str, ...]:
    """All but `measure`, for the C types of x and of the pairs, such as "double,float"."""
    kernels = "trial", "usable", "renew", "gram", "advance"
    return *(f"{kernel}<{types}>" for kernel in kernels), *_TOTALS


def measure_instantiation(types: str, is_bounded: bool) -> str:
    return f"measure<{types},{str(is_bounded).lower()}>"


def source() -> str:
    return read_source("scalcg_xp._kernels.cuda", "kernels.cu")


class CudaKernels(max_step.LimitsSteps):
    """A raw kernel checks nothing, so every argument gets its exact C type here."""

    def __init__(self, cupy: Namespace, like: Array, pair_precision: str) -> None:
        self.xp = cupy
        self._n, self._dtype = like.shape[0], like.dtype
        self._pair_dtype = np.dtype(pair_precision)
        types = f"{C_TYPES[like.dtype.itemsize]},{C_TYPES[self._pair_dtype.itemsize]}"
        kernels = load(cupy, like.device.id, source(), instantiations(types))
        self._kernels = {name.removesuffix(f"<{types}>"): k for name, k in kernels.items()}
        self._types, self._device_id = types, like.device.id
        self._reach = float(np.finfo(self._dtype).max) ** 0.9  # keeps `unit` within that type
        self._rows, self._packed_rows = np.zeros(0, np.int64), b""  # of the pairs' addresses
        self._blocks = self._blocks_for(1)
        self._summing_blocks = self._blocks_for(_TERMS_PER_THREAD)

    def allocate_point(self, like: Array) -> Array:
        return self.xp.empty(self._n, dtype=self._dtype)

    def trial(self, v: Vectors, step: float, point: Array) -> Array:
        arguments = (_flags(v), self._dtype.type(step), point, self._addresses(v))
        self._launch("trial", self._blocks, *arguments)
        return point

    def usable_gradient(self, v: Vectors, g: Array, step: float) -> Array:
        usable, g = self.allocate_point(g), self.xp.ascontiguousarray(g)
        arguments = _flags(v), self._dtype.type(step), usable, g, self._addresses(v)
        self._launch("usable", self._blocks, *arguments)
        return usable

    def measure(self, v: Vectors, f: Array | float, request: Request) -> InnerProducts:
        unit, blocks = 1.0, self._summing_blocks
        if self._pair_dtype == np.float32:
            unit = unit_for(max(1 / self._reach, min(request.gmax, self._reach)))
        partials = self.xp.empty((SCALARS + 4 * request.pairs, blocks), dtype=np.float64)
        self._launch(
            self._measure_kernel(is_bounded=bool(v.box)),
            blocks * (1 + -(-request.pairs // PAIRS_PER_TILE[self._pair_dtype.itemsize])),
            _flags(v, _WITH_D * request.with_d + _WITH_X * request.with_x),
            np.int32(request.pairs),
            np.int32(blocks),
            self._dtype.type(unit),
            partials,
            self._addresses(v),
        )
        numbers = self._total(partials, MAXIMA, f, v.step_ratio)
        count, ratio = partials.shape[0], 0.0 if v.step_ratio is None else float(numbers[-1])
        scalars = numbers[:SCALARS].tolist()
        for field in _SCALED_FIELDS:
            scalars[field] /= unit
        if isinstance(f, float):
            scalars[MAXIMA] = f
        return InnerProducts._make((*scalars, numbers[SCALARS:count].reshape(4, -1) / unit, ratio))

    def advance(self, v: Vectors, move: StepUpdate, point: Array) -> Array:
        keep, pairs = move.keep or NO_NEW_PAIR, move.of_pairs.shape[1]
        weights, size = in_range(move.of_pairs, v.pairs.narrow)
        steps = move.step, move.slide, move.next_step, move.anchor_step or 0.0
        scalars = *steps, *move.direction, size, keep.d_factor, keep.y_factor
        updates_shadow = bool(move.keep) and v.shadow is not None
        self._launch(
            "advance",
            self._blocks,
            _flags(
                v, _SET_ANCHOR * (move.anchor_step is not None) + _UPDATE_SHADOW * updates_shadow
            ),
            np.int32(pairs),
            np.int32(keep.slot),
            point,
            self._addresses(v),
            by_value(np.array(scalars, self._dtype).tobytes() + _padded(weights, self._pair_dtype)),
        )
        return point

    def renew(self, v: Vectors, pairs: int) -> Table:
        self._launch("renew", self._blocks, self._addresses(v))
        if not pairs:
            return np.zeros((0, 0))
        # Many tiles fill the device with fewer shares, and then there is less to merge.
        tiles = -(-pairs // _GRAM_TILE)
        blocks = min(self._blocks_for(_TERMS_PER_THREAD * min(tiles, 3)), _MOST_BLOCKS // 4)
        partials = self.xp.empty((pairs * pairs, blocks), dtype=np.float64)
        arguments = np.int32(pairs), np.int32(blocks), partials, self._addresses(v)
        self._launch("gram", blocks * tiles * tiles, *arguments)
        return self._total(partials, 0, 0.0).reshape(pairs, pairs)

    def release(self) -> None:
        """CuPy's memory pool does the recycling."""

    def _measure_kernel(self, is_bounded: bool) -> str:
        """Its name. It is compiled when it is first asked for."""
        name = measure_instantiation(self._types, is_bounded)
        if name not in self._kernels:
            self._kernels |= load(self.xp, self._device_id, source(), (name,))
        return name

    def _blocks_for(self, elements_per_thread: int) -> int:
        return int(max(1, min(-(-self._n // (THREADS * elements_per_thread)), _MOST_BLOCKS)))

    def _launch(self, kernel: str, blocks: int, *arguments: Any) -> None:
        self._kernels[kernel]((blocks,), (THREADS,), (np.int64(self._n), *arguments))

    def _total(
        self, partials: Array, maxima: int, f: Array | float, last: Array | None = None
    ) -> Table:
        """The blocks' numbers merged, and then any `last` one, in one transfer."""
        count, blocks = partials.shape
        numbers = self.xp.empty(count + (last is not None), dtype=np.float64)
        if last is not None:
            numbers[count] = last
        held: Array = partials if isinstance(f, float) else f
        counts = np.int32(blocks), np.int32(maxima), np.int32(held is f)
        kernel = self._kernels[f"total<{C_TYPES[held.dtype.itemsize]}>"]
        kernel((count,), (WARP,), (*counts, numbers, partials, held))
        on_host: Table = numbers.get()
        return on_host

    def _addresses(self, v: Vectors) -> Array:
        """The kernels' `Vectors`. They ignore strides, so the caller's arrays are packed first."""
        if v.trial_g is not None:
            v.trial_g = self.xp.ascontiguousarray(v.trial_g)
        if v.trial_mg is not None:
            v.trial_mg = self.xp.ascontiguousarray(v.trial_mg)
        arrays, numbers = [*_arrays_of(v), None, None], [-math.inf, math.inf, v.trial_step, 0.0]
        for k, side in enumerate(v.box or ()):
            if isinstance(side, float):
                numbers[k] = side
            else:
                arrays[k - 2] = side
        if (rows := v.pairs.addresses(_address)) is not self._rows:
            self._rows, self._packed_rows = rows, _padded(rows, rows.dtype)
        named = struct.pack("12q", *[0 if array is None else _address(array) for array in arrays])
        return by_value(named + self._packed_rows + np.array(numbers, self._dtype).tobytes())


def _address(array: Array) -> int:
    return int(array.data.ptr)


def _flags(v: Vectors, more: int = 0) -> np.int32:
    metric = _DIAGONAL * (v.diagonal is not None) + _PRECONDITIONED * (v.mg is not None)
    return np.int32(more + metric + _SCALED * (v.scale is not None) + _BOUNDED * bool(v.box))


def _padded(rows: Array, dtype: Any) -> bytes:
    """Two rows with an entry for each pair, as two C arrays of the greatest length."""
    padded = np.zeros((2, MOST_PAIRS), dtype)
    padded[:, : rows.shape[1]] = rows
    return padded.tobytes()
