"""The four MINPACK-2 applications on a rectangular grid.

The unknowns form an (ny, nx) array of interior values, and the border is zero. These definitions
are the reference for the fused forms.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import array_api_compat as compat
import numpy as np
from numpy.typing import ArrayLike, NDArray

from scalcg_xp._basics.arrays import Array, Namespace
from scalcg_xp._basics.bounds import Bounds
from scalcg_xp.problems._fused import Stencil, fused
from scalcg_xp.problems._problem import TAIL, Function, Spec, add_at, subtract_at

_Source = Callable[[Array, Array], tuple[Array, Array]]
"""From some rows and the diffusion's gradient there, to their share of f and their gradient."""

_ALL = slice(None)
_INNER = slice(1, -1)
_MOST_OBLONG = 4
_FITS_IN_CACHE, _POINTS_PER_STRIP = 1 << 17, 1 << 15


@dataclass(frozen=True)
class _Grid:
    nx: int
    ny: int
    hx: float
    hy: float

    @classmethod
    def of(cls, n: int, width: float = 1.0, height: float = 1.0) -> "_Grid":
        """The squarest grid of exactly n points."""
        ny = next(side for side in range(math.isqrt(n), 0, -1) if n % side == 0)
        nx = n // ny
        if nx > _MOST_OBLONG * ny:
            raise ValueError(
                f"n = {n} does not make a roughly square grid ({nx} x {ny} at best): "
                f"try {round(math.sqrt(n)) ** 2}."
            )
        return cls(nx, ny, width / (nx + 1), height / (ny + 1))

    def distance_to_border(self) -> NDArray[np.float64]:
        i, j = np.arange(1.0, self.nx + 1), np.arange(1.0, self.ny + 1)
        across, down = np.minimum(i, i[::-1]) * self.hx, np.minimum(j, j[::-1]) * self.hy
        return np.ravel(np.minimum.outer(down, across))

    def diffusion_stencil(
        self, load: ArrayLike, wx: ArrayLike = 1.0, wy: ArrayLike = 1.0, heat: float = 0.0
    ) -> Stencil:
        """`_diffusion`, with the source -load v - heat exp(v)."""
        across = np.broadcast_to(wx, self.nx + 1) * (self.hy / self.hx)
        vertical, border = np.multiply(wy, self.hx / self.hy), heat * (self.nx + self.ny + 1)
        coefficients = across[:-1], across[1:], vertical, load, heat
        return Stencil("diffusion", self.nx, self.ny, coefficients, -border)

    def strips(self, like: Array) -> list[slice]:
        """Rows to take together. On a CPU, a large grid goes in strips that stay in cache."""
        rows = self.ny
        if self.nx * self.ny > _FITS_IN_CACHE and compat.is_numpy_array(like):
            rows = max(1, _POINTS_PER_STRIP // self.nx)
        return [slice(start, min(start + rows, self.ny)) for start in range(0, self.ny, rows)]


def shape(n: int) -> tuple[int, int]:
    grid = _Grid.of(n)
    return grid.ny, grid.nx


def _diffusion(
    xp: Namespace, grid: _Grid, source: _Source, wx: Array = 1.0, wy: Array = 1.0
) -> Function:
    """The discrete integral of (wx v_x^2 + wy v_y^2) / 2, plus a source term.

    It differences neighbours first. Summing a five-point stencil instead would leave nothing
    of f in float32 on a fine grid.
    """
    wx, wy = wx * (grid.hy / grid.hx), wy * (grid.hx / grid.hy)
    weighted = not (isinstance(wx, float) and wx == wy == 1)

    def strip(v: Array, rows: slice) -> tuple[Array, Array]:
        u = v[rows, :]
        flux = subtract_at(xp.concat([u, xp.zeros_like(u[:, :1])], axis=1), (_ALL, TAIL), u)
        if weighted:
            flux *= wx
        g = flux[:, :-1] - flux[:, 1:]
        del flux
        flux = _differences(xp, v, rows)
        if weighted:
            flux *= wy
        g += flux[:-1, :]
        g -= flux[1:, :]
        del flux
        return source(u, g)

    def function(x: Array) -> tuple[Array, Array]:
        v, strips = xp.reshape(x, (grid.ny, grid.nx)), grid.strips(x)
        if len(strips) == 1:
            f, g = strip(v, strips[0])
        else:
            shares, g = xp.empty_like(x[: len(strips)]), xp.empty_like(v)
            for k, rows in enumerate(strips):
                shares[k], g[rows, :] = strip(v, rows)
            f = xp.sum(shares)
        return f, xp.reshape(g, (-1,))

    return function


def _differences(xp: Namespace, v: Array, rows: slice) -> Array:
    """Between each two rows of a strip and its neighbours, which are zero at the border."""
    ny = v.shape[0]
    window, zeros = v[max(rows.start - 1, 0) : min(rows.stop + 1, ny), :], [xp.zeros_like(v[:1, :])]
    parts = zeros * (rows.start == 0) + [window] + zeros * (rows.stop == ny)
    padded = xp.concat(parts) if len(parts) > 1 else window
    return padded[1:, :] - padded[:-1, :]


def _load(xp: Namespace, load: Array) -> _Source:
    """The source term -sum(load v)."""

    def source(u: Array, g: Array) -> tuple[Array, Array]:
        g -= load
        terms = g - load
        terms *= u
        return xp.sum(terms) / 2, g

    return source


def torsion(spec: Spec) -> tuple[Function, Array]:
    """Elastic-plastic torsion, c = 5."""
    xp, grid = spec.xp, _Grid.of(spec.n)
    load = 5.0 * grid.hx * grid.hy
    function = fused(spec, _diffusion(xp, grid, _load(xp, load)), grid.diffusion_stencil(load))
    return function, spec.constant(grid.distance_to_border())


def plastic_limit(spec: Spec) -> Bounds:
    """Torsion's bounds."""
    distance = _Grid.of(spec.n).distance_to_border()
    return Bounds(spec.constant(-distance), spec.constant(distance))


def bearing(spec: Spec) -> tuple[Function, Array]:
    """Pressure in a journal bearing, eccentricity 0.1, b = 10."""
    xp, grid = spec.xp, _Grid.of(spec.n, width=2 * math.pi, height=20.0)
    angle = grid.hx * np.arange(grid.nx + 2)
    p = (1 + 0.1 * np.cos(angle)) ** 3
    wx, wy = (p[:-1] + p[1:]) / 2, (p[:-2] + 4 * p[1:-1] + p[2:]) / 6
    load = 0.1 * grid.hx * grid.hy * np.sin(angle[1:-1])
    source = _load(xp, spec.constant(load))
    definition = _diffusion(xp, grid, source, spec.constant(wx), spec.constant(wy))
    function = fused(spec, definition, grid.diffusion_stencil(load, wx, wy))
    return function, spec.constant(np.tile(np.maximum(np.sin(angle[1:-1]), 0), grid.ny))


def design(spec: Spec) -> tuple[Function, Array]:
    """Optimal design with composite materials, lambda = 0.008, mu1 = 1, mu2 = 2."""
    xp, grid = spec.xp, _Grid.of(spec.n)
    area, penalty = grid.hx * grid.hy, 0.008
    t1, t2 = math.sqrt(penalty), math.sqrt(4 * penalty)
    low, high = spec.constant(t1), spec.constant(t2)

    def triangles(a: Array, b: Array) -> tuple[Array, Array]:
        """The sum of psi over triangles with slopes (a, b), and their weights psi'(t) / t."""
        squares = a * a
        squares += b * b
        clamped = xp.minimum(xp.maximum(xp.sqrt(squares), low), high)
        weight = 2 * t1 / clamped
        # One expression for psi's three pieces: w t^2 / 2 + t1 (clamped - t1).
        squares *= weight
        clamped -= t1
        return xp.sum(squares) / 2 + t1 * xp.sum(clamped), weight

    def function(x: Array) -> tuple[Array, Array]:
        bordered = xp.zeros((grid.ny + 2, grid.nx + 2), dtype=x.dtype, device=spec.device)
        bordered = add_at(bordered, (_INNER, _INNER), xp.reshape(x, (grid.ny, grid.nx)))
        a = (bordered[:, 1:] - bordered[:, :-1]) / grid.hx
        b = (bordered[1:, :] - bordered[:-1, :]) / grid.hy
        del bordered
        lower_sum, lower = triangles(a[:-1, :], b[:, :-1])
        upper_sum, upper = triangles(a[1:, :], b[:, 1:])
        a = a[1:-1, :] * (lower[1:, :] + upper[:-1, :])
        b = b[:, 1:-1] * (lower[:, 1:] + upper[:, :-1])
        del lower, upper
        g = (a[:, :-1] - a[:, 1:]) * (grid.hy / 2)
        g += (b[:-1, :] - b[1:, :]) * (grid.hx / 2)
        g += area
        return area * ((lower_sum + upper_sum) / 2 + xp.sum(x)), xp.reshape(g, (-1,))

    stencil = Stencil("design", grid.nx, grid.ny, (1 / grid.hx, 1 / grid.hy, t1, t2, area))
    return fused(spec, function, stencil), spec.constant(-(grid.distance_to_border() ** 2))


def combustion(spec: Spec) -> tuple[Function, Array]:
    """Steady-state combustion, lambda = 0.07."""
    xp, grid = spec.xp, _Grid.of(spec.n)
    rate = 0.07
    weight = rate * grid.hx * grid.hy
    stencil = grid.diffusion_stencil(0.0, heat=weight)

    def source(u: Array, g: Array) -> tuple[Array, Array]:
        energy = xp.sum(u * g) / 2
        heat = xp.exp(u)
        heat *= weight
        g -= heat
        return energy - xp.sum(heat), g

    interior = _diffusion(xp, grid, source)

    def function(x: Array) -> tuple[Array, Array]:
        f, g = interior(x)
        return f + stencil.offset, g

    x0 = spec.constant(rate / (rate + 1) * np.sqrt(grid.distance_to_border()))
    return fused(spec, function, stencil), x0
