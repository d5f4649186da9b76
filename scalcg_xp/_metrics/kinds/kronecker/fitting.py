"""Fitting a `KroneckerFactor` to steps, one axis after another.

With M = Q'Q along each axis, the steps become U = Q^-T s and W = Q y. For one axis, with A = UU'
and B = WW', the misfit is least once Q is multiplied by an R for which P = R'R solves P B P = A.
"""

import math
from typing import Any

from scalcg_xp._basics.arrays import Array, Namespace, at_least, device_keyword, dtype_name, fetched
from scalcg_xp._basics.jitting import as_one_program
from scalcg_xp._basics.linalg import cholesky_of, eigenpairs_of, inverse_of, transposed
from scalcg_xp._basics.precision import full_precision_matmul
from scalcg_xp._basics.reductions import all_of, sums_along
from scalcg_xp._metrics.kinds.evidence import Steps
from scalcg_xp._metrics.kinds.factor import DAMPING, GAIN, Energies, Fit
from scalcg_xp._metrics.kinds.kronecker.factor import KroneckerFactor, is_dense, lengths_of, turned
from scalcg_xp._vectors import Leaf

# The share of its trace that a matrix gets on its diagonal, which keeps it positive definite under
# rounding, and the pairs' M y invertible.
_FLOOR = {"float64": 1e-9, "float32": 3e-5}


def fit(xp: Namespace, leaf: Leaf, steps: Steps, present: KroneckerFactor | None) -> Fit:
    """It has many numbers, so its cost is that of the factor before, on steps new to that."""
    half = len(steps) // 2
    if present:
        return _improved(xp, leaf, steps, present, len(steps))
    first = _improved(xp, leaf, steps.some(0, half), None, len(steps)).factor
    second = _improved(xp, leaf, steps.some(half), first, len(steps))
    share = len(steps) / (len(steps) - half)
    energies = Energies(*(share * each for each in second.energies))
    # The fits to come will improve on it.
    return second._replace(energies=energies, cost=GAIN * share * second.cost)


def _improved(xp: Namespace, leaf: Leaf, steps: Steps, present: Any, count: int) -> Fit:
    """`count` decides which axes are dense."""
    lengths, sums = lengths_of(leaf), list[Array]()
    roots = [_root(xp, part) for part in present.parts] if present else [None] * len(lengths)
    inverses = [None if root is None else _inverse(xp, root) for root in roots]
    parts = {}
    for k, (m, root) in enumerate(zip(lengths, roots, strict=True)):
        dense = is_dense(leaf, m, count) if root is None else root.shape[0] > 1
        a = b = 0
        for s, y in steps:
            a = a + _gram(xp, s, inverses, lengths, k, dense)
            b = b + _gram(xp, y, roots, lengths, k, dense)
        change, inverse = (_dense_change if dense else _diagonal_change)(xp, a, b)
        sums = sums[:2] or [xp.sum(_diagonal(xp, side)) for side in (a, b)]
        after = [xp.sum(_times(xp, r, side) * r) for r, side in ((inverse, a), (change, b))]
        if root is not None:
            change, inverse = _times(xp, change, root), _times(xp, inverse, inverses[k])
        part = _times(xp, transposed(xp, change) if dense else change, change)
        size = xp.sqrt(xp.sum(_diagonal(xp, part)) / m)  # so that the mean eigenvalue stays 1
        roots[k], inverses[k], part = change / size, inverse * size, part / (size * size)
        sums += [after[0] * (size * size), after[1] / (size * size)]
        floor = _FLOOR[dtype_name(part.dtype)] * m
        parts[f"axis{k}"] = part + (floor * _identity(xp, part) if dense else floor / m)
    old, new = (Energies(*pair) for pair in fetched(xp, sums).reshape(2, 2).tolist())
    return Fit(KroneckerFactor(xp, leaf, parts), new, old, old.cost)


@as_one_program
def _gram(
    xp: Namespace, a: Array, matrices: list[Any], lengths: tuple[int, ...], k: int, dense: bool
) -> Array:
    """Of the lines along axis k, once each axis has been taken through its matrix."""
    for m, matrix in zip(lengths, matrices, strict=True):
        a = xp.reshape(a, (a.shape[0], m, -1))
        a = transposed(xp, a) if matrix is None else turned(xp, matrix, a)
    a = xp.reshape(a, (-1, lengths[k], math.prod(lengths[k + 1 :])))
    lines = xp.reshape(transposed(xp, a), (-1, lengths[k]))
    return _times(xp, lines.T, lines) if dense else sums_along(xp, lines * lines, (0,))


def _times(xp: Namespace, a: Array, b: Array) -> Array:
    """Of two matrices, or of two diagonals."""
    return a * b if a.shape[0] == 1 else full_precision_matmul(xp, a)(a, b)


def _inverse(xp: Namespace, root: Array) -> Array:
    return 1 / root if root.shape[0] == 1 else inverse_of(xp, root).T


def _identity(xp: Namespace, like: Array) -> Array:
    return xp.eye(like.shape[-1], dtype=like.dtype, **device_keyword(like))


def _diagonal(xp: Namespace, part: Array) -> Array:
    return part if part.shape[0] == 1 else xp.reshape(part, (-1,))[:: part.shape[0] + 1]


def _root(xp: Namespace, part: Array) -> Array:
    return xp.sqrt(part) if part.shape[0] == 1 else cholesky_of(xp, part).T


@as_one_program
def _diagonal_change(xp: Namespace, a: Array, b: Array) -> tuple[Array, Array]:
    """R and R^-T."""
    a, b = (side / (xp.mean(side) + 1e-37) + DAMPING for side in (a, b))
    change = (a / b) ** 0.25
    return change, 1 / change


@as_one_program
def _dense_change(xp: Namespace, a: Array, b: Array) -> tuple[Array, Array]:
    """R and R^-T. With A = KK' and K'BK = V L V', they are L^(-1/4) V'K' and L^(-3/4) V'K'B."""
    times, m = full_precision_matmul(xp, a), a.shape[0]
    damping = DAMPING * _identity(xp, a)
    a, b = (side / (xp.sum(_diagonal(xp, side)) / m + 1e-37) + damping for side in (a, b))
    is_finite = all_of(xp, xp.isfinite(a + b))  # otherwise the decompositions would raise
    k, b = cholesky_of(xp, xp.where(is_finite, a, damping)), xp.where(is_finite, b, damping)
    values, vectors = eigenpairs_of(xp, times(k.T, times(b, k)))
    # Only rounding can bring an eigenvalue below the square of the damping.
    values, turned_k = at_least(xp, values[:, None], DAMPING**2), times(k, vectors).T
    return values**-0.25 * turned_k, values**-0.75 * times(turned_k, b)
