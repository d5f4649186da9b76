"""The metrics. Each is written once, in Array API calls, and no kernel knows its name."""

from scalcg_xp._metrics.callers import CallersMetric
from scalcg_xp._metrics.dense import DenseMetric, dense_refusal
from scalcg_xp._metrics.learned import LearnedMetric
from scalcg_xp._vectors import Metric

METRICS = {kind.name: kind for kind in (Metric, LearnedMetric, CallersMetric, DenseMetric)}

__all__ = ["METRICS", "dense_refusal"]
