"""Telling from the inner products, at no cost, that the caller's preconditioner is faulty."""

import math

from scalcg_xp._algorithm.line_search.conditions import Precision
from scalcg_xp._vectors import InnerProducts


def require_sound_preconditioner(p: InnerProducts, precision: Precision, bounded: bool) -> None:
    reach = precision.largest**0.25
    if not (p.finite and 1 / reach < p.free_gmax < reach):
        return  # the gradient is the cause if a product is out of range
    if not math.isfinite(p.gg):
        raise ValueError(
            "precond returned NaN or inf for a finite vector. Look for a division by zero in it, "
            "such as by a zero on the diagonal or a zero eigenvalue."
        )
    # My is a difference, so a negative y.My may come of rounding, or of a change of held variables.
    if p.gg <= 0 or (p.yy < -1e-2 * p.gg and not bounded):
        raise ValueError(
            f"precond is not positive definite: v.precond(v) = {min(p.gg, p.yy):.3g} for some v. "
            "It must be one linear map, near the inverse of the Hessian: check its sign, or add "
            "a multiple of v."
        )
