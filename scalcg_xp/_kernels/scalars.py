"""The constants and host arithmetic that all sets of kernels share."""

import math

import numpy as np

from scalcg_xp._vectors import Table

# The most that one update multiplies an entry of the shadow by. The formula has a pole where a step
# moves one variable alone, and this keeps clear of it. kernels.cu has the same constants.
MOST_GROWTH = 100.0
# The diagonal is clipped to this and its inverse. Ten updates of the shadow then multiply it by at
# most 1e20, which stays within float32.
DIAGONAL_RANGE = 1e15
# The most that a renewal moves an entry back toward 1, as a share of it. Where all variables are
# alike, the updates are mostly noise, which would add up without this. That costs evaluations in
# long runs on a protein; forgetting faster costs them on raw features.
FORGETTING = 0.2


def symmetric(lower: Table) -> Table:
    """From its lower triangle."""
    return np.where(np.tri(len(lower), dtype=bool), lower, lower.T)


def unit_for(size: float) -> float:
    """A power of two that brings `size` to about 1, and so changes no digit."""
    return math.ldexp(1.0, max(-1000, min(-math.frexp(size)[1], 1000)))


def in_range(coefficients: Table, narrow: bool) -> tuple[Table, float]:
    """The coefficients at about unit size, if narrow pairs need that, and the factor taken out."""
    if not narrow:
        return coefficients, 1.0
    unit = unit_for(float(np.abs(coefficients).max(initial=0.0)))
    return unit * coefficients, 1 / unit
