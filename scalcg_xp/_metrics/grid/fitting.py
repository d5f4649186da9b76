"""Fitting a `GridFactor` to steps. Each part has a closed form that lowers the misfit."""

import math
from typing import NamedTuple

import numpy as np

from scalcg_xp._basics.arrays import Array, Namespace, cast, dtype_name, fetched
from scalcg_xp._metrics.factors import Energies, Fit, Steps
from scalcg_xp._metrics.grid.factor import GridFactor, bands, cells, long_axes
from scalcg_xp._metrics.grid.hats import interpolated, summed
from scalcg_xp._metrics.grid.screening import basis_gains, lines
from scalcg_xp._metrics.grid.shapes import guessed_shapes
from scalcg_xp._metrics.grid.transforms import FIXED, FREE, PERIODIC, Axis, transformed
from scalcg_xp._vectors import Leaf

# A new D or another shape is taken if it lowers the misfit to this share. Neither is tried below
# the second number, and below the third not even a further guess at the first shape.
_WORTH_A_CHANGE, _LEAST_MISFIT_TO_TRY, _GOOD = 0.9, 1.25, 1.1
# The share of the mean energy that each cell gets, so that D stays near 1 where nothing has moved.
_EMPTY_CELL = 0.01
# Of the mean cost of a band.
_LEAST_SHARE = 1e-6
# Symmetric steps fit a Fourier series as well as cosines, which are quicker.
_PERIODIC_HANDICAP = 1.02


class _GridFit(NamedTuple):
    factor: GridFactor
    energies: Energies

    @property
    def cost(self) -> float:
        return self.energies.cost


class _Spectra(NamedTuple):
    """The squares of C D^-1 s and of C D y, summed over the steps."""

    s: Array
    y: Array

    @classmethod
    def of(cls, xp: Namespace, steps: Steps, axes: tuple[Axis, ...], d: Array | None) -> "_Spectra":
        totals: list[Array] = [0, 0]
        for step in steps:
            for side, a in enumerate(step):
                if d is not None:
                    a = a * d if side else a / d
                a = transformed(xp, a, axes, overwrite=d is not None)
                a *= a
                a += totals[side]
                totals[side] = a
        return cls(*totals)

    def energies(self, xp: Namespace, p: Array) -> Energies:
        return Energies(*fetched(xp, [xp.sum(self.s / p), xp.sum(self.y * p)]).tolist())


def fit_grid(
    xp: Namespace, given: Leaf, steps: Steps, ys: float, present: GridFactor | None
) -> tuple[Fit, Energies | None]:
    """A new factor, and the energies in the present one. `ys` is the sum of the steps' y.s."""
    best, before = (
        _refitted(xp, steps.reshaped(xp, *present.leaf.shape), present) if present else (None, None)
    )
    if len(given.axes) == 1 and not (best and best.cost < _LEAST_MISFIT_TO_TRY * ys):
        for leaf in guessed_shapes(xp, given, steps.s[-1, ...], steps.y[-1, ...]):
            if not (present and leaf == present.leaf) and not (best and best.cost < _GOOD * ys):
                other = _first_fit(xp, leaf, steps.reshaped(xp, *leaf.shape))
                is_present = present and best and best.factor.leaf == present.leaf
                if not best or other.cost < (_WORTH_A_CHANGE if is_present else 1) * best.cost:
                    best = other
    best = best or _first_fit(xp, given, steps)
    if best.cost > _LEAST_MISFIT_TO_TRY * ys:
        scaled = _rescaled(xp, steps.reshaped(xp, *best.factor.leaf.shape), best.factor)
        best = scaled if scaled.cost < _WORTH_A_CHANGE * best.cost else best
    return Fit(*best), before


def _first_fit(xp: Namespace, leaf: Leaf, steps: Steps) -> _GridFit:
    axes = _bases(xp, leaf, steps, None)
    return _fitted(xp, leaf, _Spectra.of(xp, steps, axes, None), axes, None)


def _refitted(xp: Namespace, steps: Steps, present: GridFactor) -> tuple[_GridFit, Energies]:
    """With its shape and its D; and the energies in it, which mostly take the same transforms."""
    leaf, d = present.leaf, present.d
    axes, spectra = _bases(xp, leaf, steps, d), _Spectra.of(xp, steps, present.axes, d)
    before = spectra.energies(xp, present.p)
    if axes != present.axes:
        del spectra
        spectra = _Spectra.of(xp, steps, axes, d)
    return _fitted(xp, leaf, spectra, axes, present.log_d), before


def _rescaled(xp: Namespace, steps: Steps, factor: GridFactor) -> _GridFit:
    """With a new D, and then a new P."""
    leaf, axes, log_d = factor.leaf, factor.axes, _change_of_scale(xp, steps, factor)
    log_d = log_d if factor.log_d is None else log_d + factor.log_d
    spectra = _Spectra.of(xp, steps, axes, xp.exp(interpolated(xp, log_d, cells(leaf))))
    return _fitted(xp, leaf, spectra, axes, log_d)


def _bases(xp: Namespace, leaf: Leaf, steps: Steps, d: Array | None) -> tuple[Axis, ...]:
    """The kind of edge, by the misfit of a transform along each axis alone."""
    samples = {}
    for index in long_axes(leaf):
        some = lines(leaf, index)
        s, y = (a[(slice(None), *some)] for a in (steps.s, steps.y))
        scale = 1.0 if d is None else xp.broadcast_to(d, leaf.shape)[some]
        samples[index] = s / scale, y * scale
    edges = FREE, FIXED, PERIODIC
    best = (basis_gains(xp, samples, edges) * [1, 1, _PERIODIC_HANDICAP]).argmin(axis=1)
    return tuple(Axis(index, edges[k]) for index, k in zip(samples, best, strict=True))


def _fitted(
    xp: Namespace, leaf: Leaf, spectra: _Spectra, axes: tuple[Axis, ...], log_d: Array | None
) -> _GridFit:
    """P is the root of the ratio of the two energies in each band."""
    short = tuple(k for k in range(-len(leaf.shape), 0) if k not in long_axes(leaf))
    eps, sides = float(np.finfo(dtype_name(spectra.s.dtype)).eps), []
    for squares in spectra:
        sums = summed(xp, squares, bands(leaf, axes))
        sums = xp.sum(sums, axis=short, keepdims=True) if short else sums
        # A band that holds nothing but rounding gets the ratio of the whole.
        sides.append(xp.log(sums + eps * eps * xp.mean(sums)))
    log_s, log_y = sides
    # Where s has energy and y has none, no curvature was measured. A larger P would then lower the
    # misfit by next to nothing, so it stops where the band's share of that is small.
    usual = xp.log(xp.mean(xp.exp((log_s + log_y) / 2)))
    least = usual - xp.log(xp.mean(xp.exp(log_y)))
    limit = xp.maximum(log_s - usual - math.log(_LEAST_SHARE), least)
    log_d = None if log_d is None else cast(xp, log_d, spectra.s.dtype)
    factor = GridFactor(xp, leaf, axes, xp.minimum((log_s - log_y) / 2, limit), log_d)
    return _GridFit(factor, spectra.energies(xp, factor.p))


def _change_of_scale(xp: Namespace, steps: Steps, factor: GridFactor) -> Array:
    """Of log D, from the local energies of M^(-1/2) s and M^(1/2) y."""
    root, axes, d, leaf, logarithms = xp.sqrt(factor.p), factor.axes, factor.d, factor.leaf, []
    for side, arrays in enumerate(zip(*steps, strict=True)):
        sums = 0
        for a in arrays:
            if d is not None:
                a = a * d if side else a / d
            a = transformed(xp, a, axes, overwrite=d is not None)
            a = transformed(xp, a * root if side else a / root, axes, back=True, overwrite=True)
            a *= a
            sums = sums + summed(xp, a, cells(leaf))
        if leaf.is_complex:
            sums = xp.sum(sums, axis=-1, keepdims=True)
        logarithms.append(xp.log(sums / xp.mean(sums) + _EMPTY_CELL))
    return (logarithms[0] - logarithms[1]) / 4
