"""Measuring how much of a move in a diagonal metric M the objective cannot see.

With more unknowns than data, all gradients lie in the range of the Hessian H. Steps in M do not
stay there, and no slope brings back what they move outside it. The steps of a run cannot show
that, since they are all made of gradients. So the test takes a move u of its own: that of the run
so far, with random signs. Lanczos's process on M H gives orthonormal vectors that f does see, at
one evaluation each. What they leave of u is unseen.
"""

import math
from collections.abc import Callable

from scalcg_xp._basics.arrays import Array, Namespace, cast
from scalcg_xp._basics.jitting import as_one_program, fetching
from scalcg_xp._vectors import Box, Total, Workspace, uneven

# The length of the probes, as a share of the run's move. The change in the gradient must be far
# above its rounding in float32, and yet nearly linear.
_LENGTH = 0.03


class LanczosProbe:
    """A `FlatnessProbe`. All lengths and products are those of M^-1, in the scaled variables."""

    direction: Array = None
    unseen_share = 0.0

    def __init__(self, space: Workspace, constrained: Callable[[Array, Total], Array]) -> None:
        """`constrained` makes a direction keep what the gradients keep."""
        self._space, self._constrained = space, constrained
        self._basis: list[Array] = []  # the last two of Lanczos's vectors, each as long as u

    def start(self, total: Total) -> None:
        xp, v = self._space.xp, self._space.v
        base = v.x if v.base is None else v.base
        move, self._is_free = _random_move(xp, v.x, base, v.g, v.scale, v.box, uneven(xp, v.x))
        self._rest = self.direction = self._constrained(move, total)
        (self._squares,) = self._products(self._rest, [self._rest], total)
        self.unseen_share = 1.0 if 0 < self._squares < math.inf else 0.0

    def take_evaluation(self, total: Total) -> None:
        """After one at x + `direction`. One that shows nothing ends the test with no finding."""
        xp, v = self._space.xp, self._space.v
        image = _image(xp, v.trial_g, v.g, v.scale, v.diagonal, self._is_free)
        image = self._constrained(image, total)
        for vector, product in zip(
            self._basis, self._products(image, self._basis, total), strict=True
        ):
            image = image - product / self._squares * vector
        squares, with_rest = self._products(image, [image, self._rest], total)
        if not 0 < squares < math.inf:
            self.unseen_share = 0.0
            return
        self._rest = self._rest - with_rest / squares * image
        self.unseen_share -= with_rest / squares * (with_rest / self._squares)
        self.direction = math.sqrt(self._squares / squares) * image
        self._basis = [*self._basis[-1:], self.direction]

    def aim_at_unseen(self, total: Total) -> None:
        self.direction = self._rest

    def change_signs(self, total: Total) -> None:
        xp = self._space.xp
        is_kept = 64 * uneven(xp, self.direction) % 2 < 1  # by other digits than the first signs
        self.direction = self._constrained(
            xp.where(is_kept, self.direction, -self.direction), total
        )

    def _products(self, a: Array, others: list[Array], total: Total) -> list[float]:
        if not others:
            return []
        sums = _weighted_products(self._space.xp, a, others, self._space.v.diagonal)
        return list(total(sums).tolist())


@as_one_program
def _random_move(
    xp: Namespace, x: Array, base: Array, g: Array, scale: Array, box: Box | None, noise: Array
) -> tuple[Array, Array]:
    """Also whether each entry is free: neither frozen nor on a bound."""
    is_free = g != 0
    if box:
        is_free = is_free & (box.lower < x) & (x < box.upper)
    move = _LENGTH * (x - base if scale is None else (x - base) / scale)
    return xp.where(is_free, xp.where(noise < 1.5, move, -move), 0.0), is_free


@as_one_program
def _image(
    xp: Namespace, trial_g: Array, g: Array, scale: Array, diagonal: Array, is_free: Array
) -> Array:
    """M times the change in the gradient."""
    y = trial_g - g if scale is None else scale * (trial_g - g)
    return xp.where(is_free, cast(xp, diagonal, y.dtype) * y, 0.0)


@fetching
def _weighted_products(
    xp: Namespace, a: Array, others: list[Array], diagonal: Array
) -> list[Array]:
    weighted = a / cast(xp, diagonal, a.dtype)
    return [xp.sum(weighted * other) for other in others]
