"""The methods, on host scalars alone."""

from scalcg_xp._algorithm.endings import Ending
from scalcg_xp._algorithm.first_steps import FIRST_STEPS
from scalcg_xp._algorithm.line import Precision
from scalcg_xp._algorithm.loop import descend
from scalcg_xp._algorithm.memory import Memory
from scalcg_xp._algorithm.methods import DEFAULT_METHOD, LINE_SEARCHES, METHODS, Method
from scalcg_xp._algorithm.restarts import RESTARTS
from scalcg_xp._algorithm.sliding import RESERVE
from scalcg_xp._algorithm.state import Iterate, Pair
from scalcg_xp._algorithm.stopping import Stopping
from scalcg_xp._algorithm.thetas import THETAS

__all__ = [
    "DEFAULT_METHOD",
    "FIRST_STEPS",
    "LINE_SEARCHES",
    "METHODS",
    "RESERVE",
    "RESTARTS",
    "THETAS",
    "Ending",
    "Iterate",
    "Memory",
    "Method",
    "Pair",
    "Precision",
    "Stopping",
    "descend",
]
