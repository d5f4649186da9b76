"""The metric of rows that a given graph joins: learned springs, and one multigrid cycle."""

from scalcg_xp._metrics.kinds.graph.factor import GraphFactor, applies, entries, kernels_for, screen
from scalcg_xp._metrics.kinds.graph.fitting import fit

__all__ = ["GraphFactor", "applies", "entries", "fit", "kernels_for", "screen"]
