"""The self-scaled update of a dense inverse Hessian H (Al-Baali, 1998; Urban and others, 2025).

With z = Hy and v = s / y.s - z / y.z, it is the member phi of Broyden's class, applied to H / tau:

    H' = (H - z z^T / y.z + phi (y.z) v v^T) / tau + s s^T / y.s

H is the metric M of the vector layer, so every number here is among the usual inner products.
"""

import math

import numpy as np

from scalcg_xp._algorithm.direction.step import Step
from scalcg_xp._vectors import RankTwoUpdate


def self_scaled(k: Step, shortening: float, n: int) -> tuple[float, float]:
    """tau and phi. The step was taken along -`shortening` H g."""
    b, h = -shortening * k.alpha * k.alpha * k.old_slope / k.ys, k.yy / k.ys
    t, c = min(1.0, 1 / b), h * b - 1
    if not (c > 0 and n > 1):  # s and Hy are parallel, so all members of the class agree
        return t, 1.0
    rho = min(1.0, h * (1 - math.sqrt(c / (c + 1))))
    theta = max((rho - 1) / c, min(1 / rho, (1 - b) / b))
    sigma = 1 + c * theta
    r = sigma ** (-1 / (n - 1))
    tau = t * min(r, 1 / theta) if theta > 0 else min(t * r, sigma)
    return tau, (1 - theta) / sigma


def dense_direction(
    k: Step, tau: float, phi: float
) -> tuple[tuple[float, float, float], RankTwoUpdate, float]:
    """-H'g as its coefficients of Mg, My and d; the update itself; and the direction's slope."""
    # In the basis z / sqrt(y.z), s / sqrt(y.s), the change of rank two is this matrix. Its
    # eigenvectors write it as a sum of squares, which stays symmetric under rounding.
    root = math.sqrt(k.yy / k.ys)
    mixed = -phi * root / tau
    values, vectors = np.linalg.eigh([[(phi - 1) / tau, mixed], [mixed, 1 - mixed * root]])
    per_z, per_s = 1 / math.sqrt(k.yy), 1 / math.sqrt(k.ys)
    of_y, of_d, slope, terms = -k.slide / tau, 0.0, -k.gg / tau, []
    for value, (a, b) in zip(values.tolist(), vectors.T.tolist(), strict=True):
        a, b = math.sqrt(abs(value)) * a * per_z, math.sqrt(abs(value)) * b * per_s
        sign, with_g = math.copysign(1.0, value), a * k.gy + b * k.gs
        terms.append((sign, a * (1 + k.slide), b * k.alpha))
        of_y, of_d = of_y - sign * with_g * terms[-1][1], of_d - sign * with_g * terms[-1][2]
        slope -= sign * with_g * with_g
    return (-1 / tau, of_y, of_d), RankTwoUpdate(1 / tau, terms), slope
