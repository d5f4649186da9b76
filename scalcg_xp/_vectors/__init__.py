"""The long vectors, and the few passes that the algorithm asks of them."""

from scalcg_xp._vectors.box import Box
from scalcg_xp._vectors.choice import KERNELS, Choice, choose_kernels, fused_obstacle
from scalcg_xp._vectors.dense import dense_refusal
from scalcg_xp._vectors.layer import LocalLayer, PairBudget
from scalcg_xp._vectors.pairs import is_of_a_pair, pair_precision
from scalcg_xp._vectors.protocol import (
    MAXIMA,
    MOST_PAIRS,
    NO_PAIRS,
    SCALARS,
    DenseUpdate,
    InnerProducts,
    NewPair,
    Request,
    StepUpdate,
    Table,
    VectorLayer,
    merged,
)

__all__ = [
    "KERNELS",
    "MAXIMA",
    "MOST_PAIRS",
    "NO_PAIRS",
    "SCALARS",
    "Box",
    "Choice",
    "DenseUpdate",
    "InnerProducts",
    "LocalLayer",
    "NewPair",
    "PairBudget",
    "Request",
    "StepUpdate",
    "Table",
    "VectorLayer",
    "choose_kernels",
    "dense_refusal",
    "fused_obstacle",
    "is_of_a_pair",
    "merged",
    "pair_precision",
]
