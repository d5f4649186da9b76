"""Large-scale minimization, with or without bounds, by SCALCG, on any Array API backend."""

from scalcg_xp import _moved, problems
from scalcg_xp._backend import get_backend
from scalcg_xp._bounds import Bounds
from scalcg_xp._checkpoints import State
from scalcg_xp._front.check_gradient import check_gradient
from scalcg_xp._front.plot import plot_history
from scalcg_xp._front.scipy_method import scipy_method
from scalcg_xp._minimize import minimize
from scalcg_xp._status import Status

__all__ = [
    "Bounds",
    "State",
    "Status",
    "check_gradient",
    "get_backend",
    "minimize",
    "plot_history",
    "problems",
    "scipy_method",
]

_moved.register()
