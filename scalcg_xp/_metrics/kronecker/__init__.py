"""The metric of a matrix, or of any array, whose rows are coupled and whose columns are too."""

from scalcg_xp._metrics.kronecker.factor import KroneckerFactor, has_a_dense_axis, lengths_of
from scalcg_xp._metrics.kronecker.fitting import fit_kronecker
from scalcg_xp._metrics.kronecker.screening import rows_may_be_coupled

__all__ = [
    "KroneckerFactor",
    "fit_kronecker",
    "has_a_dense_axis",
    "lengths_of",
    "rows_may_be_coupled",
]
