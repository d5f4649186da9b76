"""Fitting a `KroneckerFactor` to steps, one axis after another.

With M = Q'Q along each axis, the steps become U = Q^-T s and W = Q y. For one axis, with A = UU'
and B = WW', the misfit is least once Q is multiplied by an R for which P = R'R solves P B P = A.
"""

import math

from scalcg_xp._basics.arrays import Array, Namespace, at_least, device_keyword, dtype_name, fetched
from scalcg_xp._basics.linalg import cholesky_of, eigenpairs_of, inverse_of, transposed
from scalcg_xp._basics.precision import full_precision_matmul
from scalcg_xp._metrics.factors import Energies, Fit, Steps
from scalcg_xp._metrics.kronecker.factor import KroneckerFactor, is_dense, lengths_of, turned
from scalcg_xp._vectors import Leaf

# The share of their mean diagonal that A and B get. It limits what one fit can change.
_DAMPING = 0.01
# The share of its trace that a matrix gets on its diagonal, which keeps it positive definite under
# rounding, and the pairs' M y invertible.
_FLOOR = {"float64": 1e-9, "float32": 3e-5}


def fit_kronecker(
    xp: Namespace, leaf: Leaf, steps: Steps, present: KroneckerFactor | None, count: int
) -> tuple[Fit, Energies]:
    """A new factor; and the energies in the present one, or in the identity.

    `count` is the usual number of steps, which decides the axes that are dense.
    """
    lengths, u, w = lengths_of(leaf), steps.s, steps.y
    roots = [_root(xp, part) for part in present.parts] if present else [None] * len(lengths)
    for m, root in zip(lengths, roots, strict=True):
        if root is not None:
            inverse = 1 / root if root.shape[0] == 1 else inverse_of(xp, root).T
            u, w = turned(xp, inverse, _lines(xp, u, m)), turned(xp, root, _lines(xp, w, m))
    sums, parts = [xp.sum(u * u), xp.sum(w * w)], []
    for m, root in zip(lengths, roots, strict=True):
        u, w = _lines(xp, u, m), _lines(xp, w, m)
        dense = is_dense(leaf, m, count) if root is None else root.shape[0] > 1
        change, inverse = (_dense_change if dense else _diagonal_change)(xp, u, w)
        part = _squared(xp, change, root)
        size = xp.sqrt(xp.sum(_diagonal(xp, part)) / m)  # so that the mean eigenvalue stays 1
        u, w = turned(xp, inverse * size, u), turned(xp, change / size, w)
        part = part / (size * size)
        floor = _FLOOR[dtype_name(part.dtype)] * m
        parts.append(part + (floor * _identity(xp, part) if dense else floor / m))
    numbers = fetched(xp, [*sums, xp.sum(u * u), xp.sum(w * w)]).tolist()
    return Fit(KroneckerFactor(xp, leaf, parts), Energies(*numbers[2:])), Energies(*numbers[:2])


def _lines(xp: Namespace, a: Array, m: int) -> Array:
    return xp.reshape(a, (a.shape[0], m, math.prod(a.shape[1:]) // m))


def _identity(xp: Namespace, like: Array) -> Array:
    return xp.eye(like.shape[-1], dtype=like.dtype, **device_keyword(like))


def _diagonal(xp: Namespace, part: Array) -> Array:
    return part if part.shape[0] == 1 else xp.reshape(part, (-1,))[:: part.shape[0] + 1]


def _root(xp: Namespace, part: Array) -> Array:
    return xp.sqrt(part) if part.shape[0] == 1 else cholesky_of(xp, part).T


def _squared(xp: Namespace, change: Array, root: Array | None) -> Array:
    """(R Q)' R Q."""
    if change.shape[0] == 1:
        return change**2 if root is None else (change * root) ** 2
    times = full_precision_matmul(xp, change)
    root = change if root is None else times(change, root)
    return times(root.T, root)


def _diagonal_change(xp: Namespace, u: Array, w: Array) -> tuple[Array, Array]:
    """R and R^-T."""
    a, b = (xp.sum(side * side, axis=(0, 2))[None, :] for side in (u, w))
    a, b = (side / (xp.mean(side) + 1e-37) + _DAMPING for side in (a, b))
    change = (a / b) ** 0.25
    return change, 1 / change


def _dense_change(xp: Namespace, u: Array, w: Array) -> tuple[Array, Array]:
    """R and R^-T. With A = KK' and K'BK = V L V', they are L^(-1/4) V'K' and L^(-3/4) V'K'B."""
    times, m = full_precision_matmul(xp, u), u.shape[1]
    a, b = (xp.sum(times(side, transposed(xp, side)), axis=0) for side in (u, w))
    damping = _DAMPING * _identity(xp, a)
    a, b = (side / (xp.sum(_diagonal(xp, side)) / m + 1e-37) + damping for side in (a, b))
    is_finite = xp.all(xp.isfinite(a + b))  # otherwise the decompositions would raise
    k, b = cholesky_of(xp, xp.where(is_finite, a, damping)), xp.where(is_finite, b, damping)
    values, vectors = eigenpairs_of(xp, times(k.T, times(b, k)))
    # Only rounding can bring an eigenvalue below the square of the damping.
    values, turned_k = at_least(xp, values[:, None], _DAMPING**2), times(k, vectors).T
    return values**-0.25 * turned_k, values**-0.75 * times(turned_k, b)
