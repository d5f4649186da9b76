"""What a problem is, and the few tools that its definitions share."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import array_api_compat as compat
import numpy as np
from numpy.typing import ArrayLike

from scalcg_xp._basics.arrays import Array, Namespace, device_scope, moved
from scalcg_xp._basics.bounds import Bounds

Function: TypeAlias = Callable[[Array], tuple[Array, Array]]


@dataclass(frozen=True)
class Spec:
    """The size of a problem and where its arrays live."""

    n: int
    xp: Namespace
    dtype: Any
    device: Any

    def constant(self, values: ArrayLike) -> Array:
        return moved(np.asarray(values, dtype=np.float64), self.xp, self.device, self.dtype)

    def indices(self) -> Array:
        """1, 2, ..., n."""
        return self.constant(np.arange(1, self.n + 1))

    def repeated(self, *pattern: float) -> Array:
        return self.constant(np.tile(pattern, -(-self.n // len(pattern)))[: self.n])

    def require(self, at_least: int, multiple_of: int = 1) -> None:
        if self.n < at_least or self.n % multiple_of:
            fitting = max(at_least, self.n - self.n % multiple_of)
            rule = f" and a multiple of {multiple_of}" if multiple_of > 1 else ""
            raise ValueError(f"n must be at least {at_least}{rule}, not {self.n}: try {fitting}.")


Definition: TypeAlias = Callable[[Spec], tuple[Function, Array]]
"""Builds the function and its starting point."""


@dataclass(frozen=True, eq=False)
class Problem:
    """Call it on x for f, as a 0-d array, and the gradient. Both stay on the device."""

    name: str
    n: int
    x0: Array = field(repr=False)
    _function: Function = field(repr=False)
    _xp: Namespace = field(repr=False)
    bounds: Bounds | None = field(default=None, repr=False)  # to pass to `minimize`
    _grid: tuple[int, ...] | None = field(default=None, repr=False)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of its grid, or else (n,). x may have it, or be flat."""
        return self._grid or (self.n,)

    def __call__(self, x: Array) -> tuple[Array, Array]:
        if self._grid and getattr(x, "shape", None) == self._grid:
            f, g = self(self._xp.reshape(x, (-1,)))
            return f, self._xp.reshape(g, self._grid)
        if getattr(x, "shape", None) != (self.n,):
            found, other = (
                getattr(x, "shape", type(x).__name__),
                f" or {self._grid}" * bool(self._grid),
            )
            raise ValueError(
                f"{self.name} takes an array of shape ({self.n},){other}, not {found}."
            )
        # Long trial steps overflow; the inf is the answer.
        with np.errstate(all="ignore"), device_scope(self._xp, compat.device(x)):
            return self._function(x)


def add_at(target: Array, index: Any, values: Array) -> Array:
    """`target[index] += values`, also for arrays that cannot be written."""
    if compat.is_jax_array(target):
        return target.at[index].add(values)
    target[index] += values
    return target


def subtract_at(target: Array, index: Any, values: Array) -> Array:
    if compat.is_jax_array(target):
        return target.at[index].subtract(values)
    target[index] -= values
    return target


HEAD = slice(None, -1)
TAIL = slice(1, None)
