"""The methods. They work on host scalars alone, and never touch a long vector."""

from scalcg_xp._algorithm.direction.limited_memory import LimitedMemory
from scalcg_xp._algorithm.direction.restarts import RESTARTS
from scalcg_xp._algorithm.direction.scaling import THETAS
from scalcg_xp._algorithm.line_search.conditions import Precision
from scalcg_xp._algorithm.line_search.first_step import FIRST_STEPS
from scalcg_xp._algorithm.line_search.sliding import RESERVED_EVALUATIONS
from scalcg_xp._algorithm.loop import descend
from scalcg_xp._algorithm.methods import DEFAULT_METHOD, LINE_SEARCHES, METHODS, Method
from scalcg_xp._algorithm.state import Iterate, Pair
from scalcg_xp._algorithm.termination.tolerances import Tolerances
from scalcg_xp._algorithm.termination.verdict import Termination

__all__ = [
    "DEFAULT_METHOD",
    "FIRST_STEPS",
    "LINE_SEARCHES",
    "METHODS",
    "RESERVED_EVALUATIONS",
    "RESTARTS",
    "THETAS",
    "Iterate",
    "LimitedMemory",
    "Method",
    "Pair",
    "Precision",
    "Termination",
    "Tolerances",
    "descend",
]
