"""Large-scale minimization, with or without bounds, by SCALCG, on any Array API backend."""

from scalcg_xp import _pickling, problems
from scalcg_xp._basics.backend import get_backend
from scalcg_xp._basics.bounds import Bounds
from scalcg_xp._basics.status import Status
from scalcg_xp._checkpoints import State
from scalcg_xp._frontends.check_gradient import check_gradient
from scalcg_xp._frontends.plot import plot_history
from scalcg_xp._frontends.scipy_method import scipy_method
from scalcg_xp._minimize import minimize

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

_pickling.register()
