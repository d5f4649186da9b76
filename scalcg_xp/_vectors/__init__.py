"""The long vectors, and the few passes that the algorithm asks of them."""

from scalcg_xp._vectors import max_step
from scalcg_xp._vectors.box import Box
from scalcg_xp._vectors.kernels import Kernels, Vectors
from scalcg_xp._vectors.layer import LocalLayer, VectorLayer
from scalcg_xp._vectors.leaf import SHORT, Graph, Leaf
from scalcg_xp._vectors.metric import (
    ConstraintChanges,
    FlatnessProbe,
    Metric,
    MetricOptions,
    PairScales,
    StoredMetric,
    Total,
    Toward,
)
from scalcg_xp._vectors.nudge import uneven
from scalcg_xp._vectors.pairs import Pairs, is_of_a_pair, pair_precision
from scalcg_xp._vectors.protocol import (
    MAXIMA,
    MOST_PAIRS,
    NO_NEW_PAIR,
    NO_PAIRS,
    SCALARS,
    InnerProducts,
    NewPair,
    RankTwoUpdate,
    Request,
    Secant,
    StepUpdate,
    Table,
    merged,
)
from scalcg_xp._vectors.workspace import Workspace

__all__ = [
    "MAXIMA",
    "MOST_PAIRS",
    "NO_NEW_PAIR",
    "NO_PAIRS",
    "SCALARS",
    "SHORT",
    "Box",
    "ConstraintChanges",
    "FlatnessProbe",
    "Graph",
    "InnerProducts",
    "Kernels",
    "Leaf",
    "LocalLayer",
    "Metric",
    "MetricOptions",
    "NewPair",
    "PairScales",
    "Pairs",
    "RankTwoUpdate",
    "Request",
    "Secant",
    "StepUpdate",
    "StoredMetric",
    "Table",
    "Total",
    "Toward",
    "VectorLayer",
    "Vectors",
    "Workspace",
    "is_of_a_pair",
    "max_step",
    "merged",
    "pair_precision",
    "uneven",
]
