"""The caller's functions: checked, counted and with a gradient."""

from scalcg_xp._objective.differences import DifferenceState
from scalcg_xp._objective.objective import Objective
from scalcg_xp._objective.preconditioner import flat_preconditioner

__all__ = ["DifferenceState", "Objective", "flat_preconditioner"]
