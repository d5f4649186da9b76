"""From the numbers that `formulas.py` leaves on the device to `InnerProducts`."""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from scalcg_xp._vectors.kernels import Vectors, unit_for
from scalcg_xp._vectors.protocol import MAXIMA, NO_PAIRS, SCALARS, InnerProducts, Request, Table

Fetch: TypeAlias = Callable[[float, bool], tuple[float, float, Table]]
"""From the unit for narrow pairs, and whether to take products in parts, to f, the step
ratio and a table.

The table has a row for each block: the maxima, the products, and the four products of the pairs.
"""

# Below this max|g|, float32 has too little range left for the squares of smaller entries and of y.
_SQUARES_UNDERFLOW_BELOW = 1e-12


def products_from(fetch: Fetch, v: Vectors, request: Request, single: bool) -> InnerProducts:
    """In `single` precision, products that are out of range take a second pass and transfer."""
    unit = unit_for(request.gmax) if v.pairs.narrow else 1.0
    p = _unpacked(*fetch(unit, False), v, request, unit, in_parts=False)
    # Some libraries' max loses a NaN.
    if math.isnan(p.squares) or (v.box and math.isnan(p.path_slope)):
        return p._replace(gmax=math.nan, scaled_gmax=math.nan)
    if single and 0 < p.scaled_gmax < math.inf:
        overflowed = not math.isfinite(sum(p[MAXIMA + 1 : SCALARS]))
        if overflowed or p.scaled_gmax < _SQUARES_UNDERFLOW_BELOW:
            return _unpacked(*fetch(unit, True), v, request, unit, in_parts=True)
    return p


def _unpacked(
    f: float,
    step_ratio: float,
    table: Table,
    v: Vectors,
    request: Request,
    unit: float,
    in_parts: bool,
) -> InnerProducts:
    end, maxima = table.shape[1] - 4 * request.pairs, MAXIMA - (v.box is None)
    if in_parts:
        products = table[:, maxima:end].reshape(len(table), -1, 3).prod(axis=2)
        table = np.hstack([table[:, :maxima], products, table[:, end:]])
        end = maxima + products.shape[1]
    row = table[0]
    if len(table) > 1:
        row = np.append(table[:, :maxima].max(axis=0), table[:, maxima:].sum(axis=0))
    # Fill in what this run had no need to take.
    numbers = row[:end].tolist()
    sensitivity = numbers.pop() if request.with_x else 0.0
    gmax, scaled_gmax, bound_ratio = numbers[:MAXIMA] if v.box else (*numbers[:maxima], 0.0)
    sums = numbers[maxima : -2 if v.box else None]
    slopes = numbers[-2:] if v.box else (sums[0], sums[3])
    if v.diagonal is None and v.mg is None:
        sums[7:7] = [sums[1], 0.0, 0.0]  # without a metric, `squares` is gg
    sums += [0.0] * (SCALARS - MAXIMA - 4 - len(sums))
    pairs = row[end:].reshape(4, -1) if request.pairs else NO_PAIRS
    pairs = pairs if unit == 1 else pairs / unit
    return InnerProducts._make(
        [gmax, scaled_gmax, bound_ratio, f, *sums, *slopes, sensitivity, pairs, step_ratio]
    )
