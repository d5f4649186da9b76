"""A finished step, in the paper's notation: the input of every rule."""

from dataclasses import dataclass


@dataclass(slots=True)
class Step:
    """g is the gradient at the new point, y its change, and s = alpha d the step.

    Two letters name an inner product.
    """

    gg: float
    gy: float
    gs: float
    yy: float
    ys: float
    ss: float
    alpha: float
    slide: float  # g is the trial's gradient plus this much of the trial's y
    old_slope: float  # g_old . d
    f: float
    f_change: float
    noise: float  # the rounding error in f
