"""The metrics. Each is written once, in Array API calls, and no kernel knows its name."""

from scalcg_xp._metrics.callers import CallersMetric
from scalcg_xp._metrics.dense import DenseMetric, dense_refusal
from scalcg_xp._metrics.diagonal import DiagonalMetric
from scalcg_xp._metrics.learned import LearnedDiagonal, LearnedGrid, LearnedKronecker, LearnedMetric
from scalcg_xp._vectors import Metric

# By the name that asks for each.
METRICS: dict[str, type[Metric]] = {
    "identity": Metric,
    "auto": LearnedMetric,
    "diagonal": LearnedDiagonal,
    "grid": LearnedGrid,
    "kronecker": LearnedKronecker,
    "caller": CallersMetric,
    "full": DenseMetric,
}

__all__ = ["METRICS", "DiagonalMetric", "dense_refusal"]
