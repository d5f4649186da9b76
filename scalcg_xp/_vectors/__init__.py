"""The long vectors, and the passes over them."""

from scalcg_xp._vectors.choice import KERNELS, NUMBA_PAYS_FROM, Choice, choose_kernels
from scalcg_xp._vectors.layer import LocalLayer
from scalcg_xp._vectors.protocol import MAXIMA, Coefficients, Move, Reading, VectorLayer
from scalcg_xp._vectors.threads import thread_count

__all__ = [
    "KERNELS",
    "MAXIMA",
    "NUMBA_PAYS_FROM",
    "Choice",
    "Coefficients",
    "LocalLayer",
    "Move",
    "Reading",
    "VectorLayer",
    "choose_kernels",
    "thread_count",
]
