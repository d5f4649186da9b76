"""The grid problems as Numba loops, like grids.cu. Importing this module imports Numba.

Each takes the rows from `top` to `bottom`. It fills them in g, and adds each row's share to f.
"""

import math

import numpy as np

from scalcg_xp._basics.arrays import Array
from scalcg_xp._basics.compiling import compiled, inner, summing


@summing
def _total(terms: Array) -> float:
    total = 0.0
    for i in range(terms.size):
        total += np.float64(terms[i])
    return total


@inner
def _slope(u: Array, around: Array, c: Array) -> Array:
    """`around` is west, east, north and south. Their differences are exact, so they come first."""
    across = c[0] * (u - around[0]) - c[1] * (around[1] - u)
    return across + c[2] * ((u - around[2]) - (around[3] - u)) - c[3]


@inner
def _diffuse(g: Array, above: Array, here: Array, below: Array, c: Array, uniform: bool) -> None:
    last, zero = g.size - 1, g.dtype.type(0)
    west, east, vertical, load = c[0], c[1], c[2], c[3]
    if uniform:  # which saves nearly half of the loads
        same = west[0], east[0], vertical[0], load[0]
        for k in range(last - 1):
            g[k + 1] = _slope(here[k + 1], (here[k], here[k + 2], above[k + 1], below[k + 1]), same)
    else:
        for k in range(last - 1):
            own = west[k + 1], east[k + 1], vertical[k + 1], load[k + 1]
            g[k + 1] = _slope(here[k + 1], (here[k], here[k + 2], above[k + 1], below[k + 1]), own)
    for i in (0, last):
        around = here[i - 1] if i else zero, zero if i else here[1], above[i], below[i]
        g[i] = _slope(here[i], around, (west[i], east[i], vertical[i], load[i]))


@summing
def _energy(u: Array, g: Array, load: Array) -> float:
    total = 0.0
    for i in range(u.size):
        total += np.float64(u[i] * (g[i] - load[i]))
    return total / 2


@compiled
def diffusion(
    band: int, top: int, bottom: int, x: Array, coefficients: Array, f: Array, g: Array
) -> None:
    """For two columns or more."""
    ny, nx = x.shape
    border, burnt = np.zeros(nx, x.dtype), np.empty(nx, x.dtype)
    heat, uniform = coefficients[4, 0], True
    for k in range(4):
        for i in range(nx):
            uniform &= coefficients[k, i] == coefficients[k, 0]
    for j in range(top, bottom):
        above, below = x[j - 1] if j else border, x[j + 1] if j + 1 < ny else border
        _diffuse(g[j], above, x[j], below, coefficients, uniform)
        f[j] += _energy(x[j], g[j], coefficients[3])
        if heat:
            for i in range(nx):
                burnt[i] = heat * math.exp(x[j, i])
                g[j, i] -= burnt[i]
            f[j] -= _total(burnt)


@inner
def _fetch(row: Array, x: Array, j: int) -> None:
    """Row j between its two zeros of the border. Outside the grid, all is border."""
    if 0 <= j < x.shape[0]:
        for i in range(x.shape[1]):
            row[i + 1] = x[j, i]
    else:
        for i in range(row.size):
            row[i] = 0


@inner
def _triangles(
    weights: Array, terms: Array, base: Array, legs: Array, tips: Array, c: Array
) -> float:
    """The sum of psi over a row of triangles. `weights` gets half of each psi'(t) / t.

    Triangle i has one side along `base`, from i to i + 1, and one from `legs[i]` to `tips[i]`.
    """
    per_x, per_y, low, high = c[0, 0], c[1, 0], c[2, 0], c[3, 0]
    for i in range(weights.size):
        a, b = (base[i + 1] - base[i]) * per_x, (tips[i] - legs[i]) * per_y
        squares = a * a + b * b
        clamped = min(max(np.sqrt(squares), low), high)
        weight = low / clamped
        weights[i], terms[i] = weight, weight * squares + low * (clamped - low)
    return _total(terms)


@compiled
def design(
    band: int, top: int, bottom: int, x: Array, coefficients: Array, f: Array, g: Array
) -> None:
    """Takes the cells below each row. A cell is a lower and an upper triangle."""
    nx, c, area = x.shape[1], coefficients, coefficients[4, 0]
    across, down = area * c[0, 0] * c[0, 0], area * c[1, 0] * c[1, 0]
    rows, cells = np.zeros((3, nx + 2), x.dtype), np.zeros((5, nx + 1), x.dtype)
    above, here, below = rows[0], rows[1], rows[2]
    lower, upper, lower_above, upper_above, terms = cells[0], cells[1], cells[2], cells[3], cells[4]
    _fetch(here, x, top - 1)
    for j in range(top - 1, bottom):
        _fetch(below, x, j + 1)
        psi = _triangles(lower, terms, here, here, below, c)
        psi += _triangles(upper, terms, below, here[1:], below[1:], c)
        if j >= top or top == 0:  # else the band above has counted them
            f[max(j, 0)] += area * (psi / 2 + _total(here))
        if j >= top:
            row = g[j]
            for i in range(nx):
                u = here[i + 1]
                west = (u - here[i]) * (lower[i] + upper_above[i])
                east = (here[i + 2] - u) * (lower[i + 1] + upper_above[i + 1])
                north = (u - above[i + 1]) * (lower_above[i + 1] + upper_above[i])
                south = (below[i + 1] - u) * (lower[i + 1] + upper[i])
                row[i] = across * (west - east) + down * (north - south) + area
        above, here, below = here, below, above
        lower, upper, lower_above, upper_above = lower_above, upper_above, lower, upper
