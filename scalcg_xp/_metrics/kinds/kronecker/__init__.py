"""The metric of a matrix, or of any array, whose rows are coupled and whose columns are too."""

from scalcg_xp._metrics.kinds.kronecker.factor import KroneckerFactor, applies
from scalcg_xp._metrics.kinds.kronecker.fitting import fit
from scalcg_xp._metrics.kinds.kronecker.screening import screen

__all__ = ["KroneckerFactor", "applies", "fit", "screen"]
