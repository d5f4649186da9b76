"""A finished step, in the paper's notation: the input of every rule."""

from typing import NamedTuple

from scalcg_xp._algorithm.vector import Vector


class Kept(NamedTuple):
    """theta, s and y of the last restart."""

    theta: float
    s: Vector
    y: Vector


class Step(NamedTuple):
    g: Vector  # the gradient at the new point
    y: Vector  # the change in the gradient
    d: Vector  # the direction just searched
    s: Vector  # alpha d
    kept: Kept | None
    alpha: float
    old_slope: float  # g_old . d
    old_theta: float  # the factor of -g_old in d
    f: float
    f_change: float
    noise: float  # the rounding error in f

    @property
    def g_old(self) -> Vector:
        return self.g - self.y
