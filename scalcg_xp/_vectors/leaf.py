"""The shapes of the arrays that lie in the flat vector."""

import math
import zlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from scalcg_xp._basics.arrays import Array, Namespace, joined

# An axis up to this long holds coordinates or channels.
SHORT = 4


@dataclass(eq=False)
class Graph:
    """The distinct edges among the rows of a leaf, on the host, with i < j and in order."""

    rows: int
    i: Array
    j: Array
    precision: str  # of x
    kernels: str  # as the caller asked for them
    on_device: Any = None  # what the metric has made of it

    @cached_property
    def checksum(self) -> int:
        return zlib.crc32(self.j, zlib.crc32(self.i, self.rows))

    @cached_property
    def components(self) -> Array:
        """For each row, the number of its connected component, counted from 0.

        Each round joins every tree to its least neighbour and flattens it (Shiloach and Vishkin).
        """
        roots, i, j = np.arange(self.rows, dtype=np.int32), self.i, self.j
        while i.size:
            np.minimum.at(roots, np.maximum(i, j), np.minimum(i, j))
            while not np.array_equal(higher := roots[roots], roots):
                roots = higher
            i, j = roots[i], roots[j]
            i, j = i[i != j], j[i != j]
        return np.cumsum(roots == np.arange(self.rows), dtype=np.int32)[roots] - 1


class Leaf(NamedTuple):
    start: int
    shape: tuple[int, ...]  # a complex array has one more axis, of length 2
    is_complex: bool = False
    graph: Graph | None = None

    def without_graph(self) -> "Leaf":
        """For whatever may outlive the run, such as a compiled program, and so must not hold it."""
        return self._replace(graph=None)

    def stored(self) -> list[Any]:
        return list(self[:3])

    @classmethod
    def from_stored(cls, stored: Any) -> "Leaf":
        start, shape, is_complex = stored
        return cls(start, tuple(shape), is_complex)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def stop(self) -> int:
        return self.start + self.size

    @property
    def axes(self) -> range:
        """Those of the caller's array."""
        return range(len(self.shape) - self.is_complex)

    def of(self, xp: Namespace, flat: Array) -> Array:
        """Its part of a flat vector, or of each row, in its shape: a view where that can be."""
        part = flat if self.size == flat.shape[-1] else flat[..., self.start : self.stop]
        return part if len(self.shape) == 1 else xp.reshape(part, (*flat.shape[:-1], *self.shape))

    def put(self, xp: Namespace, flat: Array, values: Array) -> Array:
        """The flat vector with these values as its part. It may overwrite `flat`."""
        values = joined(xp, [values])
        if self.size == flat.shape[0]:
            return values
        if hasattr(flat, "at"):  # JAX's cannot be written
            return flat.at[self.start : self.stop].set(values)
        flat[self.start : self.stop] = values
        return flat

    def reshaped(self, *shape: int) -> "Leaf":
        return self._replace(shape=shape + (2,) * self.is_complex)
