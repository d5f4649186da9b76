"""From every form of `bounds=` to a box around the flat variables."""

import math
from collections.abc import Iterable
from typing import Any

import array_api_compat as compat
import numpy as np

from scalcg_xp._basics.arrays import (
    Array,
    dtype_name,
    has_float64,
    is_array,
    is_masked,
    library_name,
    to_host,
)
from scalcg_xp._basics.bounds import Bounds
from scalcg_xp._basics.reductions import all_of
from scalcg_xp._input.variables import Variables
from scalcg_xp._vectors import Box

_FORMS = "one (lower, upper) pair for each variable, as in SciPy, or Bounds(lower, upper)"


@np.errstate(all="ignore")
def box_for(bounds: Any, variables: Variables) -> Box | None:
    """None if nothing is bounded."""
    if bounds is None or (isinstance(bounds, (tuple, list)) and not bounds):
        return None
    if variables.has_complex:
        raise TypeError(
            "Complex variables have no order, so x0[0] and the rest cannot take bounds. Make the "
            "real and imaginary parts separate real variables."
        )
    if isinstance(bounds, Bounds):
        sides = bounds.lower, bounds.upper
    else:
        sides = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else _columns(bounds, variables.n)
        sides = _shaped(sides[0], variables), _shaped(sides[1], variables)
    # Rounding inward needs float64 and subnormal numbers, which JAX and some devices lack.
    exact = library_name(variables.xp) != "jax" and has_float64(variables.xp, variables.device)
    rounding = variables if exact else variables.on_numpy()
    lower = rounding.flat_values(sides[0], "The lower bound", -math.inf)
    upper = rounding.flat_values(sides[1], "The upper bound", math.inf)
    if variables.n == 0:
        return None
    _check(lower, upper, rounding)
    box = Box(*(_number_if_constant(side, rounding) for side in _inward(lower, upper, rounding)))
    box = box.map(variables.real)
    return None if all(isinstance(side, float) and math.isinf(side) for side in box) else box


def _columns(pairs: Any, n: int) -> tuple[Array, Array]:
    if not (is_array(pairs) and pairs.ndim == 2 and dtype_name(pairs.dtype) != "object"):
        if not isinstance(pairs, Iterable) or isinstance(pairs, (str, dict)):
            raise TypeError(f"bounds must be {_FORMS}, not {pairs!r:.60}.")
        pairs = np.array([_pair(k, pair) for k, pair in enumerate(pairs)]).reshape(-1, 2)
    if pairs.shape[0] not in (1, n) or pairs.shape[1] != 2:
        raise ValueError(
            f"bounds has shape {tuple(pairs.shape)}, but x0 has {n} variables, so entry "
            f"{min(pairs.shape[0], n) if pairs.shape[1] == 2 else 0} does not fit. Pass {_FORMS}."
        )
    return pairs[:, 0], pairs[:, 1]


def _pair(k: int, pair: Any) -> tuple[float, float]:
    def number(value: Any, missing: float) -> float:
        if value is None or is_masked(value):
            return missing
        return float(value.item() if is_array(value) else value)

    try:
        lower, upper = pair
        return number(lower, -math.inf), number(upper, math.inf)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(
            f"bounds[{k}] is {pair!r:.60}, which is not a pair of numbers. Pass {_FORMS}."
        ) from error


def _shaped(side: Any, variables: Variables) -> Array:
    """SciPy's forms list the variables in one row, whatever the shape of x."""
    if not is_array(side) or side.dtype == object:  # SciPy's Bounds lets None through
        return side
    if tuple(side.shape) == (variables.n,):
        return compat.array_namespace(side).reshape(side, variables.shape)
    return side


def _check(lower: Array, upper: Array, variables: Variables) -> None:
    xp = variables.xp
    sound = (lower <= upper) & (lower < math.inf) & (upper > -math.inf)
    if all_of(xp, sound):
        return
    k = int(np.argmin(to_host(sound)))
    low, high = (float(side[min(k, side.shape[0] - 1)]) for side in (lower, upper))
    remedy = "Write None or inf for no bound" if math.isnan(low * 0 + high * 0) else "Swap them"
    raise ValueError(
        f"The bounds of x{variables.name_of(k)} are ({low}, {high}), and no number lies "
        f"between them. {remedy}."
    )


def _inward(lower: Array, upper: Array, variables: Variables) -> tuple[Array, Array]:
    """In x's precision, without letting in a point outside, unless no point is inside."""
    xp, low = variables.xp, variables.real(lower)
    above, below = _rounded_up(lower, variables), 0.0 - _rounded_up(-upper, variables)
    if all_of(xp, above <= below):
        return above, below
    return xp.where(above <= below, above, low), xp.where(above <= below, below, low)


def _rounded_up(side: Array, variables: Variables) -> Array:
    """To zero or a normal number, since a device may flush the subnormal ones to zero."""
    xp, near = variables.xp, variables.real(side)
    tiny = float(np.finfo(variables.precision).tiny)
    near = xp.where(
        variables.widest(near) < side, xp.nextafter(near, xp.full_like(near, math.inf)), near
    )
    return xp.where(abs(near) >= tiny, near, variables.real(xp.astype(side > 0, near.dtype)) * tiny)


def _number_if_constant(side: Array, variables: Variables) -> Array:
    return float(side[0]) if all_of(variables.xp, side == side[0]) else side
