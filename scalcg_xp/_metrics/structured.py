"""A metric with one factor for each leaf."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from scalcg_xp._basics.arrays import Array, Namespace, cast, dtype_name, scaled_as
from scalcg_xp._basics.jitting import jitted
from scalcg_xp._metrics.factors import Factor
from scalcg_xp._metrics.grid import GridFactor
from scalcg_xp._metrics.kronecker import KroneckerFactor
from scalcg_xp._metrics.scaling import Scaling
from scalcg_xp._vectors import Leaf, Metric, MetricOptions, StepUpdate, StoredMetric, Workspace

# A checkpoint stores a factor's place in this list.
_KINDS: list[type[Factor]] = [Scaling, GridFactor, KroneckerFactor]


class _Batch(NamedTuple):
    """Leaves that are alike, and so take the same few calls together."""

    kind: type[Factor]
    layout: Any
    dtype: Any
    leaves: tuple[Leaf, ...]


class StructuredMetric(Metric):
    """Each factor is multiplied by its scale."""

    gives_mg = has_learned = leaves_span = True

    def __init__(
        self, space: Workspace, options: MetricOptions, factors: list[Factor], scales: list[float]
    ) -> None:
        super().__init__(space, options)
        self.factors, self.scales = factors, scales
        self.gmax = 1.0  # about the size of the next gradient, which float32 may not hold
        alike: dict[Any, list[int]] = {}
        for k, factor in enumerate(factors):
            key = type(factor), factor.layout, dtype_name(factor.dtype), factor.leaf.shape
            alike.setdefault(key if factor.batches else k, []).append(k)
        self._members = list(alike.values())
        self._batches = tuple(
            _Batch(
                type(first := factors[own[0]]),
                first.layout,
                first.dtype,
                tuple(factors[k].leaf for k in own),
            )
            for own in self._members
        )
        self._operands = {False: self._stacked(inverse=False)}

    @classmethod
    def from_stored(
        cls, space: Workspace, options: MetricOptions, stored: Any, arrays: Mapping[str, Array]
    ) -> "StructuredMetric":
        xp, factors = space.xp, []
        for k, (kind, leaf, is_single, scalars) in enumerate(stored["factors"]):
            dtype, prefix = xp.float32 if is_single else space.v.x.dtype, f"factor{k}_"
            own = {
                key.removeprefix(prefix): cast(xp, space.copy_in(arrays[key]), dtype)
                for key in arrays
                if key.startswith(prefix)
            }
            leaf = Leaf(leaf[0], tuple(leaf[1]), leaf[2])
            factors.append(_KINDS[kind].from_stored(xp, leaf, scalars, own))
        metric = cls(space, options, factors, list(stored["scales"]))
        metric.gmax, metric.name = stored["gmax"], _KINDS[stored["kind"]].name
        return metric

    def stored(self) -> StoredMetric:
        described, arrays = [], dict[str, Array]()
        for k, factor in enumerate(self.factors):
            scalars, own = factor.stored()
            is_single = dtype_name(factor.dtype) == "float32"
            described.append([_KINDS.index(type(factor)), list(factor.leaf), is_single, scalars])
            arrays |= {f"factor{k}_{key}": array for key, array in own.items()}
        kind = [kind.name for kind in _KINDS].index(self.name)
        scalars = {"kind": kind, "factors": described, "scales": self.scales, "gmax": self.gmax}
        return StoredMetric(self.name, scalars, arrays)

    def factor_of(self, leaf: Leaf) -> tuple[Factor | None, float]:
        """With its scale. There is none if the run was resumed with other leaves."""
        for factor, scale in zip(self.factors, self.scales, strict=True):
            if (factor.leaf.start, factor.leaf.size) == (leaf.start, leaf.size):
                return factor, scale
        return None, 1.0

    def observe(self, move: StepUpdate) -> None:
        if move.secant:
            self.gmax = move.secant.gmax

    def apply(self, g: Array) -> Array:
        return self._times(g, self.gmax, inverse=False)

    def raw(self, kept: Array) -> Array:
        if True not in self._operands:
            self._operands[True] = self._stacked(inverse=True)
        return self._times(kept, 1.0, inverse=True)

    def _stacked(self, inverse: bool) -> list[list[Array]]:
        """The operands of each batch, with the scales in them."""

        def scaled(k: int) -> list[Array]:
            (first, *others), scale = self.factors[k].operands(inverse), self.scales[k]
            return [first if scale == 1 else first * (1 / scale if inverse else scale), *others]

        return [
            scaled(own[0])
            if len(own) == 1
            else list(map(self.space.xp.stack, zip(*map(scaled, own), strict=True)))
            for own in self._members
        ]

    def _times(self, vector: Array, size: float, inverse: bool) -> Array:
        xp, unit = self.space.xp, None
        if not self._batches:
            return 1.0 * vector
        if any(batch.dtype != vector.dtype for batch in self._batches):
            unit = 2.0 ** min(max(math.frexp(size)[1], -900), 900)
        return jitted(xp, _product, 2)(xp, self._batches, self._operands[inverse], unit, vector)


def _product(
    xp: Namespace,
    batches: tuple[_Batch, ...],
    operands: list[list[Array]],
    unit: float | None,
    vector: Array,
) -> Array:
    """A factor in a lower precision gets the vector in this `unit`."""
    pieces: dict[int, Array] = {}
    rows = vector.shape[:-1]
    for (kind, layout, dtype, leaves), own in zip(batches, operands, strict=True):
        parts = [leaf.of(xp, vector) for leaf in leaves]
        a = parts[0] if len(parts) == 1 else xp.stack(parts, axis=len(rows))
        if dtype != vector.dtype and unit is not None:
            a = kind.product(xp, layout, own, scaled_as(xp, a, 1 / unit, dtype))
            a = scaled_as(xp, a, unit, vector.dtype)
        else:
            is_own = len(parts) > 1 or kind is KroneckerFactor  # that one overwrites nothing
            a = kind.product(xp, layout, own, a if is_own else 1.0 * a)
        a = xp.reshape(a, (*rows, len(leaves), -1))
        pieces |= {leaf.start: a[..., k, :] for k, leaf in enumerate(leaves)}
    ordered = [pieces[start] for start in sorted(pieces)]
    return ordered[0] if len(ordered) == 1 else xp.concat(ordered, axis=-1)
