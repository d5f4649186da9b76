"""The metric of an array whose neighbouring entries are coupled."""

from scalcg_xp._metrics.grid.factor import GridFactor, long_axes
from scalcg_xp._metrics.grid.fitting import fit_grid
from scalcg_xp._metrics.grid.screening import looks_like_a_grid

__all__ = ["GridFactor", "fit_grid", "long_axes", "looks_like_a_grid"]
