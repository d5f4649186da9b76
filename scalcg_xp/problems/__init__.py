"""Test problems with analytic gradients, on any Array API backend.

Six applications of the MINPACK-2 collection (Averick, Carter, Moré and Xue, 1992) and
fifty functions of N. Andrei's collection (2008).
"""

from scalcg_xp.problems._catalog import get, names

__all__ = ["get", "names"]
