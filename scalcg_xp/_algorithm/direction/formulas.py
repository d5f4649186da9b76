"""Search directions. Numbers are those of the paper's equations."""

import math
from collections.abc import Callable
from typing import TypeAlias

from scalcg_xp._algorithm.direction.span import Span, Vector

Direction: TypeAlias = Callable[[Span, float], Vector]
"""From the last step and theta to the next direction."""

_Matrix: TypeAlias = Callable[[Vector], Vector]


def _scaled_identity(theta: float) -> _Matrix:
    return lambda u: theta * u


def _bfgs(inverse_hessian: _Matrix, s: Vector, y: Vector) -> _Matrix:
    """H updated to (I - s y'/y's) H (I - y s'/y's) + s s'/y's."""
    ys = y @ s

    def updated(u: Vector) -> Vector:
        along_s = (s @ u) / ys
        v = inverse_hessian(u - along_s * y)
        return v + (along_s - (y @ v) / ys) * s

    return updated


def memoryless_bfgs(k: Span, theta: float) -> Vector:
    """(9), SCALCG's restart direction."""
    return -1.0 * _bfgs(_scaled_identity(theta), k.s, k.y)(k.g)


def preconditioned_bfgs(k: Span, theta: float) -> Vector:
    """(16)-(18): the same update, of the matrix that the last restart made."""
    assert k.kept is not None
    preconditioner = _bfgs(_scaled_identity(k.kept.theta), k.kept.s, k.kept.y)
    return -1.0 * _bfgs(preconditioner, k.s, k.y)(k.g)


def scaled_gradient(k: Span, theta: float) -> Vector:
    return -theta * k.g


def spectral_cg(k: Span, theta: float) -> Vector:
    """(6), of Birgin and Martínez; Perry's when theta is 1."""
    return -theta * k.g + ((theta * k.y - k.s) @ k.g / (k.y @ k.s)) * k.s


def polak_ribiere(k: Span, theta: float) -> Vector:
    """(7)."""
    return -theta * k.g + (theta / k.old_theta * (k.y @ k.g) / (k.g_old @ k.g_old)) * k.d


def fletcher_reeves(k: Span, theta: float) -> Vector:
    """(8)."""
    return -theta * k.g + (theta / k.old_theta * (k.g @ k.g) / (k.g_old @ k.g_old)) * k.d


def hestenes_stiefel(k: Span, theta: float) -> Vector:
    """(10)."""
    return -theta * k.g + (theta * (k.g @ k.y) / (k.y @ k.s)) * k.s


def hager_zhang(k: Span, theta: float) -> Vector:
    """CG_DESCENT's direction, times theta."""
    dy = k.d @ k.y
    beta = (k.y - (2 * (k.y @ k.y) / dy) * k.d) @ k.g / dy
    lowest = -1 / (math.sqrt(k.d @ k.d) * min(0.01, math.sqrt(k.g_old @ k.g_old)))
    return theta * (max(beta, lowest) * k.d - k.g)
