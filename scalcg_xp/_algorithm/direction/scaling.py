"""Theta, the scalar that stands in for the inverse Hessian."""

from collections.abc import Callable
from typing import TypeAlias

from scalcg_xp._algorithm.direction.step import Step

Theta: TypeAlias = Callable[[Step], float]

# Delta in (22), as a share of |f|. The paper asks for a small value that is comparable with f, and
# names none.
_DELTA_PER_F = 1e-4


def spectral(k: Step) -> float:
    """(19)."""
    return k.ss / k.ys


def anticipative(k: Step) -> float:
    """(21)-(24), or the spectral value where (21) is lost in rounding."""
    excess = k.f_change - k.alpha * k.old_slope
    if abs(excess) <= 10 * k.noise:
        return spectral(k)
    if excess > 0:
        return k.ss / (2 * excess)
    delta = _DELTA_PER_F * max(abs(k.f), abs(k.f_change))
    shortened = k.alpha - (delta - excess) / k.old_slope  # alpha - eta, by (22)
    return k.ss * (shortened / k.alpha) ** 2 / (2 * delta)


def capped_spectral(k: Step) -> float:
    """(19), but at most 1.5 y.s / y.y, since (19) is far too long where s and y are not aligned.

    The factor 1.5 is empirical.
    """
    theta, cap = k.ss / k.ys, 1.5 * k.ys / k.yy
    return cap if cap < theta else theta


def shortest(k: Step) -> float:
    """y.s / y.y. Unlike (19) it needs no inverse of the metric, which a preconditioner lacks."""
    return k.ys / k.yy


THETAS: dict[str, Theta] = {
    "diagonal": capped_spectral,  # the factor in front of the diagonal, in that metric
    "spectral": spectral,
    "anticipative": anticipative,
    "capped-spectral": capped_spectral,
    "one": lambda k: 1.0,
}
