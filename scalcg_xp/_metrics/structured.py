"""A metric with one factor for each leaf."""

import math
from collections.abc import Mapping
from typing import Any

from scalcg_xp._basics.arrays import Array, cast, dtype_name, joined, scaled_as
from scalcg_xp._metrics.factors import Factor
from scalcg_xp._metrics.grid import GridFactor
from scalcg_xp._vectors import Leaf, Metric, MetricOptions, StepUpdate, StoredMetric, Workspace

_KINDS: list[type[Factor]] = [Factor, GridFactor]


class StructuredMetric(Metric):
    """Each factor is multiplied by its scale."""

    gives_mg = has_learned = True

    def __init__(
        self,
        space: Workspace,
        options: MetricOptions,
        name: str,
        factors: list[Factor],
        scales: list[float],
    ) -> None:
        super().__init__(space, options)
        self.name, self.factors, self.scales = name, factors, scales
        self.gmax = 1.0  # about the size of the next gradient, which float32 may not hold

    @classmethod
    def from_stored(
        cls,
        space: Workspace,
        options: MetricOptions,
        name: str,
        stored: Any,
        arrays: Mapping[str, Array],
    ) -> "StructuredMetric":
        xp, factors = space.xp, []
        for k, (kind, (start, shape, is_complex), is_single, scalars) in enumerate(
            stored["factors"]
        ):
            dtype, prefix = xp.float32 if is_single else space.v.x.dtype, f"factor{k}_"
            own = {
                key.removeprefix(prefix): cast(xp, space.copy_in(arrays[key]), dtype)
                for key in arrays
                if key.startswith(prefix)
            }
            leaf = Leaf(start, tuple(shape), is_complex)
            factors.append(_KINDS[kind].from_stored(xp, leaf, scalars, own))
        metric = cls(space, options, name, factors, list(stored["scales"]))
        metric.gmax = stored["gmax"]
        return metric

    def stored(self) -> StoredMetric:
        described, arrays = [], dict[str, Array]()
        for k, factor in enumerate(self.factors):
            scalars, own = factor.stored()
            is_single = dtype_name(factor.dtype) == "float32"
            described.append([_KINDS.index(type(factor)), list(factor.leaf), is_single, scalars])
            arrays |= {f"factor{k}_{key}": array for key, array in own.items()}
        scalars = {"factors": described, "scales": self.scales, "gmax": self.gmax}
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
        return self._times(kept, 1.0, inverse=True)

    def _times(self, vector: Array, size: float, inverse: bool) -> Array:
        xp, pieces = self.space.xp, []
        unit = 2.0 ** min(max(math.frexp(size)[1], -_reach(vector)), _reach(vector))
        for factor, scale in zip(self.factors, self.scales, strict=True):
            a = scaled_as(xp, factor.leaf.of(xp, vector), 1 / unit, factor.dtype)
            scale = unit / scale if inverse else unit * scale
            pieces.append(scaled_as(xp, factor.times(a, inverse), scale, vector.dtype))
        return joined(xp, pieces) if pieces else 1.0 * vector


def _reach(vector: Array) -> int:
    return 100 if dtype_name(vector.dtype) == "float32" else 900
