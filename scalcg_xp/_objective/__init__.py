"""The caller's function: checked, counted and with a gradient."""

from scalcg_xp._objective.objective import Objective

__all__ = ["Objective"]
