"""A metric with one factor for each leaf."""

import itertools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from scalcg_xp._basics.arrays import Array, Namespace, cast, dtype_name, library_name, uploaded
from scalcg_xp._basics.jitting import jitted
from scalcg_xp._metrics.kinds import DIAGONAL, KINDS
from scalcg_xp._metrics.kinds.evidence import AT_ONCE
from scalcg_xp._metrics.kinds.factor import Factor, Kind
from scalcg_xp._vectors import SHORT, Leaf, Workspace


class Part(NamedTuple):
    """A leaf's metric: its factor times its scale, or else the identity."""

    leaf: Leaf
    kind: Kind
    factor: Any = None
    scale: float = 1.0

    def operands(self, inverse: bool) -> list[Array]:
        (first, *others), scale = self.factor.operands(inverse), self.scale
        return [first if scale == 1 else first * (1 / scale if inverse else scale), *others]


class _Batch(NamedTuple):
    """Leaves that are alike, and so take the same few calls together."""

    kind: type[Factor]
    layout: Any
    leaves: tuple[Leaf, ...]


class Structure:
    def __init__(self, space: Workspace, kind: Kind, parts: list[Part]) -> None:
        self._xp, self.kind, self.parts = space.xp, kind, parts
        alike: dict[Any, list[Part]] = {}
        for k, part in enumerate(parts):
            factor = part.factor
            key = part.kind, factor.layout, dtype_name(factor.dtype), factor.leaf.shape
            alike.setdefault(key if factor.batches else k, []).append(part)
        self._members = list(alike.values())
        self._batches = tuple(
            _Batch(type(f := own[0].factor), f.layout, tuple(p.factor.leaf for p in own))
            for own in self._members
        )
        self._orders: list[Array] = []
        if library_name(space.xp) == "cupy" and len(parts) > max(SHORT, space.size / AT_ONCE):
            self._join_alike(space.v.x)
        self._operands: dict[bool, list[list[Array]]] = {}

    def _join_alike(self, like: Array) -> None:
        """CuPy takes a launch to stack or join each array, so many small leaves are gathered."""
        leaves = [leaf for batch in self._batches for leaf in batch.leaves]
        starts = itertools.accumulate([0, *(leaf.size for leaf in leaves)])
        order = np.concatenate([np.arange(leaf.start, leaf.stop) for leaf in leaves])
        self._orders = [uploaded(self._xp, a, like) for a in (order, np.argsort(order))]
        self._batches = tuple(
            batch._replace(leaves=tuple(k._replace(start=next(starts)) for k in batch.leaves))
            for batch in self._batches
        )

    @classmethod
    def from_stored(
        cls, space: Workspace, stored: Any, arrays: Mapping[str, Array], leaves: list[Leaf]
    ) -> "Structure":
        xp, parts, graphs = space.xp, [], {leaf.start: leaf.graph for leaf in leaves}
        for k, each in enumerate(stored["factors"]):
            kind, leaf = KINDS[each["kind"]], Leaf.from_stored(each["leaf"])
            leaf = leaf._replace(graph=graphs.get(leaf.start) if kind.reads_graph else None)
            dtype, prefix = xp.float32 if each["is_single"] else space.v.x.dtype, f"factor{k}_"
            own = {
                key.removeprefix(prefix): cast(xp, space.copy_in(arrays[key]), dtype)
                for key in arrays
                if key.startswith(prefix)
            }
            parts.append(
                Part(leaf, kind, kind.factor(xp, leaf, own, each["scalars"]), each["scale"])
            )
        return cls(space, KINDS[stored["kind"]], parts)

    def stored(self) -> tuple[dict[str, Any], dict[str, Array]]:
        described, arrays = [], dict[str, Array]()
        for k, (_, kind, factor, scale) in enumerate(self.parts):
            own = {
                "kind": KINDS.index(kind),
                "leaf": factor.leaf.stored(),
                "scalars": factor.scalars,
            }
            described.append(own | {"is_single": factor.dtype == self._xp.float32, "scale": scale})
            arrays |= {f"factor{k}_{key}": array for key, array in factor.arrays.items()}
        return {"kind": KINDS.index(self.kind), "factors": described}, arrays

    def part_of(self, leaf: Leaf) -> Part:
        """There is none if the run was resumed with other leaves."""
        own = (p for p in self.parts if (p.leaf.start, p.leaf.size) == (leaf.start, leaf.size))
        return next(own, Part(leaf, DIAGONAL))._replace(leaf=leaf)

    @property
    def has_inverse(self) -> bool:
        return all(part.factor.has_inverse for part in self.parts)

    def raw(self, kept: Array) -> Array:
        return self.times(kept, 1.0, inverse=True)

    def times(self, vector: Array, size: float, inverse: bool = False) -> Array:
        """`size` is about that of the vector, which float32 may not hold."""
        xp, unit = self._xp, 1.0
        if not self._batches:
            return 1.0 * vector
        if inverse not in self._operands:
            each = ([part.operands(inverse) for part in own] for own in self._members)
            self._operands[inverse] = [
                own[0] if len(own) == 1 else list(map(xp.stack, zip(*own, strict=True)))
                for own in each
            ]
        if not 1e-12 < size < 1e12:  # a plain cast is quicker
            unit = 2.0 ** min(max(math.frexp(size)[1], -900), 900)
        there, back = self._orders or (None, None)
        vector = vector if there is None else xp.take(vector, there, axis=-1)
        vector = jitted(xp, _product, 2)(xp, self._batches, self._operands[inverse], unit, vector)
        return vector if back is None else xp.take(vector, back, axis=-1)


def _product(
    xp: Namespace,
    batches: tuple[_Batch, ...],
    operands: list[list[Array]],
    unit: float,
    vector: Array,
) -> Array:
    pieces: dict[int, Array] = {}
    rows = vector.shape[:-1]
    for (kind, layout, leaves), own in zip(batches, operands, strict=True):
        first, count = leaves[0], len(leaves)
        if are_adjacent := leaves[-1].stop - first.start == count * first.size:
            a = Leaf(first.start, (count, *first.shape)[count == 1 :]).of(xp, vector)
        else:
            a = xp.stack([leaf.of(xp, vector) for leaf in leaves], axis=len(rows))
        starts = [leaf.start for leaf in leaves[: 1 if are_adjacent else count]]
        a = xp.reshape(kind.product(xp, layout, own, a, unit), (*rows, len(starts), -1))
        pieces |= {start: a[..., k, :] for k, start in enumerate(starts)}
    ordered = [pieces[start] for start in sorted(pieces)]
    return ordered[0] if len(ordered) == 1 else xp.concat(ordered, axis=-1)
