"""The metric of an array whose neighbouring entries are coupled."""

from scalcg_xp._metrics.kinds.grid.factor import GridFactor, applies
from scalcg_xp._metrics.kinds.grid.fitting import fit
from scalcg_xp._metrics.kinds.grid.screening import screen

__all__ = ["GridFactor", "applies", "fit", "screen"]
