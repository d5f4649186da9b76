"""The metrics. Each is written once, in Array API calls, and no kernel knows its name."""

from scalcg_xp._metrics.callers import CallersMetric
from scalcg_xp._metrics.dense import DenseMetric, dense_refusal
from scalcg_xp._metrics.kinds import KINDS
from scalcg_xp._metrics.kinds.grid.transforms import Axis, filtered
from scalcg_xp._metrics.learning.metric import LearnedMetric
from scalcg_xp._metrics.learning.shadow import DiagonalMetric
from scalcg_xp._vectors import Metric

# By the name that asks for each.
METRICS: dict[str, type[Metric]] = {
    "identity": Metric,
    "caller": CallersMetric,
    "full": DenseMetric,
    "auto": LearnedMetric,
} | {kind.name: LearnedMetric for kind in KINDS}

__all__ = ["METRICS", "Axis", "DiagonalMetric", "dense_refusal", "filtered"]
