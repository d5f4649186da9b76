"""Storage for the pairs (s, y), allocated as they come."""

from collections.abc import Callable, Iterator
from typing import TypeAlias

import array_api_compat as compat
import numpy as np
from numpy.typing import NDArray

from scalcg_xp._basics.arrays import Array, Namespace, device_keyword, dtype_name, zero_rows

Slab: TypeAlias = tuple[slice, Array, Array]
"""Some slots: their numbers, their s and their y."""

# From this n, pairs are float32 whatever x is. That halves their memory traffic, and they only
# shape the direction. For shorter vectors, converting costs more than it saves.
NARROW_FROM = 4000

# Pairs share a slab up to this size, since each slab costs separate library calls.
_SMALL_SLAB_BYTES = 1 << 26
# Slabs of long pairs double in size up to this, which bounds the unused memory to three pairs.
_MOST_ROWS_OF_A_LARGE_SLAB = 4
# JAX compiles for each number of slabs, so there they start at this many rows and go on doubling.
_LEAST_ROWS_ON_JAX = 5


def pair_precision(precision: str, n: int) -> str:
    return "float32" if n >= NARROW_FROM else precision


def is_of_a_pair(name: str) -> bool:
    """Among a state's vectors, the pairs are called s0, y0, s1, ..."""
    return name[0] in "sy" and name[1:].isdigit()


class Pairs:
    """The s_i and y_i are rows of matrices, called slabs. Growing adds one, and copies none."""

    def __init__(self, xp: Namespace, like: Array, precision: str, limit: int) -> None:
        self._xp, self._n = xp, like.shape[0]
        self._where = device_keyword(like)
        self._bytes_per_row: int = self._n * np.dtype(precision).itemsize
        self.dtype, self._precision = getattr(xp, precision), precision
        self.narrow = precision != dtype_name(like.dtype)
        self._on_jax = compat.is_jax_array(like)
        self.clear(limit)

    def clear(self, limit: int) -> None:
        """Free every slab, and take a new limit on the slots."""
        self.limit = limit
        self.claimed = 0  # the slots, with those of a slab that could not be allocated
        self.s: list[Array] = []
        self.y: list[Array] = []
        self._places: list[tuple[int, int]] = []  # each slot's slab and row
        self._addresses: NDArray[np.int64] | None = None

    @property
    def slots(self) -> int:
        return len(self._places)

    @property
    def bytes_to_come(self) -> int:
        return 2 * (self.limit - self.slots) * self._bytes_per_row

    def grow(self) -> None:
        doubled = max(1, min(self.slots, _MOST_ROWS_OF_A_LARGE_SLAB))
        if self._on_jax:
            doubled = max(self.slots, _LEAST_ROWS_ON_JAX)
        # JAX works on whole slabs, so large ones would waste its time.
        rows = max(
            doubled, _SMALL_SLAB_BYTES // (64 if self._on_jax else 1) // max(1, self._bytes_per_row)
        )
        rows = min(rows, self.limit - self.slots)
        self.claimed = self.slots + rows
        s, y = (self._slab(rows) for _ in "sy")
        self._places += [(len(self.s), row) for row in range(rows)]
        self.s, self.y, self._addresses = [*self.s, s], [*self.y, y], None

    def _slab(self, rows: int) -> Array:
        if not self._on_jax:
            return self.matrix(rows, self._n)
        # JAX's kernels take whole slabs, so a row that is not in use must be finite.
        return zero_rows(self._xp, self._n, self._where, rows, self.dtype)

    def matrix(self, rows: int, columns: int) -> Array:
        return self._xp.empty((rows, columns), dtype=self.dtype, **self._where)

    def ones(self) -> Array:
        return self._xp.ones(self._n, dtype=self.dtype, **self._where)

    def uploaded(self, weights: NDArray[np.float64]) -> Array:
        """They are rounded on the host, since the device may have no float64."""
        return self._xp.asarray(weights.astype(self._precision), **self._where)

    def place(self, slot: int) -> tuple[int, int]:
        """Its slab and row."""
        return self._places[slot]

    def slabs(self, count: int) -> list[tuple[Array, Array]]:
        """The s and y of the whole slabs that hold the first `count` slots."""
        end = self._places[count - 1][0] + 1 if count else 0
        return list(zip(self.s[:end], self.y[:end], strict=True))

    def pair(self, slot: int) -> tuple[Array, Array]:
        slab, row = self._places[slot]
        return self.s[slab][row, :], self.y[slab][row, :]

    def put(self, slot: int, columns: slice, s: Array, y: Array) -> None:
        slab, row = self._places[slot]
        if self._on_jax:
            self.s[slab] = self.s[slab].at[row, columns].set(s)
            self.y[slab] = self.y[slab].at[row, columns].set(y)
        else:
            self.s[slab][row, columns], self.y[slab][row, columns] = s, y

    def y_rows(self, count: int, most: int) -> Iterator[tuple[slice, Array]]:
        """The y of the first `count` slots, at most this many at a time."""
        first = 0
        while first < count:
            slab, row = self._places[first]
            rows = min(most, count - first, self.y[slab].shape[0] - row)
            yield slice(first, first + rows), self.y[slab][row : row + rows, :]
            first += rows

    def put_y(self, first: int, rows: Array) -> None:
        """As `y_rows` gave them."""
        slab, row = self._places[first]
        if self._on_jax:
            self.y[slab] = self.y[slab].at[row : row + rows.shape[0], :].set(rows)
        else:
            self.y[slab][row : row + rows.shape[0], :] = rows

    def used(self, count: int, columns: slice) -> list[Slab]:
        """The first `count` slots."""
        first, slabs = 0, []
        if count == len(self._places) and len(self.s) == 1 and columns.stop is None:
            return [(columns, self.s[0], self.y[0])]  # the usual case with short vectors
        for s, y in zip(self.s, self.y):  # noqa: B905  (strict costs more than the rest)
            if first < count:
                rows = min(s.shape[0], count - first)
                slabs.append((slice(first, first + rows), s[:rows, columns], y[:rows, columns]))
                first += rows
        return slabs

    def addresses(self, address_of: Callable[[Array], int]) -> NDArray[np.int64]:
        """For compiled kernels: where each s_i starts and, in a second row, each y_i."""
        if self._addresses is None:
            starts = [
                [address_of(side[slab]) + row * self._bytes_per_row for slab, row in self._places]
                for side in (self.s, self.y)
            ]
            self._addresses = np.array(starts, dtype=np.int64)
        return self._addresses
