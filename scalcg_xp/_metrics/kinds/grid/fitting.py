"""Fitting a `GridFactor` to steps. Each part has a closed form that lowers the misfit."""

import math
from typing import Any, NamedTuple

import numpy as np

from scalcg_xp._basics.arrays import Array, Namespace, cast, dtype_name
from scalcg_xp._basics.jitting import as_one_program, fetching
from scalcg_xp._basics.reductions import sums_along
from scalcg_xp._metrics.kinds.evidence import Steps
from scalcg_xp._metrics.kinds.factor import DAMPING, GAIN, Energies, Fit
from scalcg_xp._metrics.kinds.grid.factor import GridFactor, bands, cells, long_axes
from scalcg_xp._metrics.kinds.grid.hats import interpolated, summed
from scalcg_xp._metrics.kinds.grid.screening import Lines, basis_gains, lines
from scalcg_xp._metrics.kinds.grid.shapes import guessed_shapes
from scalcg_xp._metrics.kinds.grid.transforms import FIXED, FREE, PERIODIC, Axis, filtered, squares
from scalcg_xp._vectors import Leaf

# Of the mean cost of a band: the square of ten roundings in float32, in which the product works.
_LEAST_SHARE = (10 * float(np.finfo(np.float32).eps)) ** 2
# Symmetric steps fit a Fourier series as well as cosines, which are quicker.
_PERIODIC_HANDICAP = 1.02


class _Spectra(NamedTuple):
    """The squares of C D^-1 s and of C D y, summed over the steps."""

    s: Array
    y: Array

    @classmethod
    def of(cls, xp: Namespace, steps: Steps, axes: tuple[Axis, ...], d: Array | None) -> "_Spectra":
        totals = None
        for step in steps:
            totals = _more_squares(xp, totals, step, axes, d)
        assert totals
        return cls(*totals)

    def energies(self, xp: Namespace, p: Array) -> Energies:
        return Energies(*_energies(xp, self, p).tolist())


def _sides(xp: Namespace, d: Array | None, like: Array) -> tuple[Array | None, Array | None]:
    """The scales of s and of y."""
    d = d if d is None or d.dtype == like.dtype else cast(xp, d, like.dtype)
    return None if d is None else 1 / d, d


@as_one_program
def _more_squares(
    xp: Namespace, totals: Any, step: Any, axes: tuple[Axis, ...], d: Array | None
) -> list[Array]:
    own = [squares(xp, a, axes, k) for a, k in zip(step, _sides(xp, d, step[0]), strict=True)]
    for side, earlier in enumerate(totals or ()):
        own[side] += earlier
    return own


@fetching
def _energies(xp: Namespace, spectra: _Spectra, p: Array) -> list[Array]:
    return [xp.sum(spectra.s / p), xp.sum(spectra.y * p)]


@fetching
def _curvature(xp: Namespace, s: Array, y: Array) -> list[Array]:
    return [xp.sum(s * y)]


def fit(xp: Namespace, given: Leaf, steps: Steps, present: GridFactor | None) -> Fit:
    best, before = None, Energies(0.0, 0.0)
    ys = sum(_curvature(xp, *step)[0] for step in steps)
    if present:
        best, before = _refitted(xp, steps.reshaped(*present.leaf.shape), present, ys)
    if len(given.axes) == 1 and not (best and GAIN * best.cost < ys):
        guesses = guessed_shapes(xp, given, *next(iter(steps.some(-1))))
        for leaf in guesses[:1] if present else guesses:
            if not (present and leaf == present.leaf) and not (best and GAIN**0.5 * best.cost < ys):
                other = _first_fit(xp, leaf, steps.reshaped(*leaf.shape))
                is_present = present and best and best.factor.leaf == present.leaf
                if not best or other.cost < (GAIN**0.5 if is_present else 1) * best.cost:
                    best = other
    best = best or _first_fit(xp, given, steps)
    if GAIN * best.cost > ys:
        scaled = _rescaled(xp, steps.reshaped(*best.factor.leaf.shape), best.factor)
        best = scaled if scaled.cost < GAIN**0.5 * best.cost else best
    return best._replace(before=before, ys=ys)


def _first_fit(xp: Namespace, leaf: Leaf, steps: Steps) -> Fit:
    axes = _bases(xp, leaf, steps, None)
    return _fitted(xp, leaf, _Spectra.of(xp, steps, axes, None), axes, None)


def _refitted(xp: Namespace, steps: Steps, present: GridFactor, ys: float) -> tuple[Fit, Energies]:
    """With its shape and its D; and the energies in it, which mostly take the same transforms."""
    leaf, d = present.leaf, present.d
    spectra = _Spectra.of(xp, steps, present.axes, d)
    before = spectra.energies(xp, present.p)
    if GAIN * before.cost < ys:  # no other could gain enough
        return Fit(present, before, before, before.cost), before
    if (axes := _bases(xp, leaf, steps, d)) != present.axes:
        del spectra
        spectra = _Spectra.of(xp, steps, axes, d)
    return _fitted(xp, leaf, spectra, axes, present.arrays.get("log_d")), before


def _rescaled(xp: Namespace, steps: Steps, factor: GridFactor) -> Fit:
    """With a new D, and then a new P."""
    leaf, axes, totals = factor.leaf, factor.axes, None
    for step in steps:
        totals = _more_local_energies(xp, totals, step, leaf, axes, factor.p, factor.d)
    log_d, d = _new_scale(xp, leaf, totals, factor.arrays.get("log_d", 0.0))
    return _fitted(xp, leaf, _Spectra.of(xp, steps, axes, d), axes, log_d)


@as_one_program
def _more_local_energies(
    xp: Namespace, totals: Any, step: Any, leaf: Leaf, axes: tuple[Axis, ...], p: Array, d: Any
) -> list[Array]:
    """Of M^(-1/2) s and M^(1/2) y, in each cell."""
    own: list[Array] = []
    for a, power, scales in zip(step, (-0.5, 0.5), _sides(xp, d, p), strict=True):
        a = filtered(xp, a, axes, p**power, (scales, None))
        a *= a
        own.append(xp.sum(summed(xp, a, cells(leaf)), axis=0) + (totals[len(own)] if totals else 0))
    return own


@as_one_program
def _new_scale(xp: Namespace, leaf: Leaf, energies: Any, log_d: Array) -> tuple[Array, Array]:
    sums = (xp.sum(a, axis=-1, keepdims=True) if leaf.is_complex else a for a in energies)
    log_s, log_y = (xp.log(a / xp.mean(a) + DAMPING) for a in sums)
    log_d = (log_s - log_y) / 4 + log_d
    return log_d, xp.exp(interpolated(xp, log_d, cells(leaf)))


def _bases(xp: Namespace, leaf: Leaf, steps: Steps, d: Array | None) -> tuple[Axis, ...]:
    """The kind of edge, by the misfit of a transform along each axis alone."""
    axes, edges = long_axes(leaf), (FREE, FIXED, PERIODIC)
    gains = basis_gains(xp, axes, [_lines_of(xp, leaf, *step, d) for step in steps], edges)
    best = (gains * [1, 1, _PERIODIC_HANDICAP]).argmin(axis=1)
    return tuple(Axis(index, edges[k]) for index, k in zip(axes, best, strict=True))


@as_one_program
def _lines_of(xp: Namespace, leaf: Leaf, s: Array, y: Array, d: Array | None) -> Lines:
    found = []
    for some in (lines(leaf, index) for index in long_axes(leaf)):
        scale = 1.0 if d is None else xp.broadcast_to(d, leaf.shape)[some]
        found.append((s[:, *some] / scale, y[:, *some] * scale))
    return found


def _fitted(
    xp: Namespace, leaf: Leaf, spectra: _Spectra, axes: tuple[Axis, ...], log_d: Array | None
) -> Fit:
    arrays = {"log_p": _log_p(xp, leaf, spectra, axes)}
    arrays |= {} if log_d is None else {"log_d": cast(xp, log_d, spectra.s.dtype)}
    factor = GridFactor(xp, leaf, arrays, axes)
    return Fit(factor, energies := spectra.energies(xp, factor.p), energies, energies.cost)


@as_one_program
def _log_p(xp: Namespace, leaf: Leaf, spectra: _Spectra, axes: tuple[Axis, ...]) -> Array:
    """P is the root of the ratio of the two energies in each band."""
    short = tuple(k for k in range(-len(leaf.shape), 0) if k not in long_axes(leaf))
    eps, sides = float(np.finfo(dtype_name(spectra.s.dtype)).eps), []
    for spectrum in spectra:
        sums = summed(xp, spectrum, bands(leaf, axes))
        sums = sums_along(xp, sums, short) if short else sums
        # A band that holds nothing but rounding gets the ratio of the whole.
        sides.append(xp.log(sums + eps * eps * xp.mean(sums)))
    log_s, log_y = sides
    # Where s has energy and y has none, no curvature was measured. So P stops growing where the
    # band's share of the misfit would be that of the transforms' rounding.
    usual = xp.log(xp.mean(xp.exp((log_s + log_y) / 2)))
    least = usual - xp.log(xp.mean(xp.exp(log_y)))
    limit = xp.maximum(log_s - usual - math.log(_LEAST_SHARE), least)
    return xp.minimum((log_s - log_y) / 2, limit)
