"""Jacobi's metric, for variables that differ in curvature and are only weakly coupled."""

from scalcg_xp._metrics.kinds.diagonal.factor import DiagonalFactor
from scalcg_xp._metrics.kinds.diagonal.fitting import MISFIT, applies, fit, screen

__all__ = ["MISFIT", "DiagonalFactor", "applies", "fit", "screen"]
