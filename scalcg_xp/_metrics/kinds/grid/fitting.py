"""Fitting a `GridFactor` to steps. Each part has a closed form that lowers the misfit."""

import math
from typing import NamedTuple

import numpy as np

from scalcg_xp._basics.arrays import Array, Namespace, cast, dtype_name, fetched
from scalcg_xp._metrics.kinds.factor import DAMPING, GAIN, Energies, Fit, Steps
from scalcg_xp._metrics.kinds.grid.factor import GridFactor, bands, cells, long_axes
from scalcg_xp._metrics.kinds.grid.hats import interpolated, summed
from scalcg_xp._metrics.kinds.grid.screening import basis_gains, lines
from scalcg_xp._metrics.kinds.grid.shapes import guessed_shapes
from scalcg_xp._metrics.kinds.grid.transforms import FIXED, FREE, PERIODIC, Axis, filtered, squares
from scalcg_xp._vectors import Leaf

# Of the mean cost of a band.
_LEAST_SHARE = 1e-6
# Symmetric steps fit a Fourier series as well as cosines, which are quicker.
_PERIODIC_HANDICAP = 1.02


class _Spectra(NamedTuple):
    """The squares of C D^-1 s and of C D y, summed over the steps."""

    s: Array
    y: Array

    @classmethod
    def of(cls, xp: Namespace, steps: Steps, axes: tuple[Axis, ...], d: Array | None) -> "_Spectra":
        totals: list[Array] = []
        d = d if d is None else cast(xp, d, next(iter(steps.some(0, 1)))[0].dtype)
        scales = None if d is None else 1 / d, d
        for step in steps:
            own = [squares(xp, a, axes, scale) for a, scale in zip(step, scales, strict=True)]
            for side, earlier in enumerate(totals):
                own[side] += earlier
            totals = own
        return cls(*totals)

    def energies(self, xp: Namespace, p: Array) -> Energies:
        return Energies(*fetched(xp, [xp.sum(self.s / p), xp.sum(self.y * p)]).tolist())


def fit(xp: Namespace, given: Leaf, steps: Steps, present: GridFactor | None) -> Fit:
    flat, best, before = steps.reshaped(given.size), None, Energies(0.0, 0.0)
    ys = fetched(xp, [xp.sum(s * y) for s, y in flat]).sum()
    if present:
        best, before = _refitted(xp, steps.reshaped(*present.leaf.shape), present, ys)
    if len(given.axes) == 1 and not (best and GAIN * best.cost < ys):
        guesses = guessed_shapes(xp, given, *next(iter(flat.some(-1))))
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
    leaf, axes, log_d = factor.leaf, factor.axes, _change_of_scale(xp, steps, factor)
    log_d = log_d + factor.arrays.get("log_d", 0)
    spectra = _Spectra.of(xp, steps, axes, xp.exp(interpolated(xp, log_d, cells(leaf))))
    return _fitted(xp, leaf, spectra, axes, log_d)


def _bases(xp: Namespace, leaf: Leaf, steps: Steps, d: Array | None) -> tuple[Axis, ...]:
    """The kind of edge, by the misfit of a transform along each axis alone."""
    samples = {}
    for index in long_axes(leaf):
        some = lines(leaf, index)
        s, y = map(xp.concat, zip(*((s[:, *some], y[:, *some]) for s, y in steps), strict=True))
        scale = 1.0 if d is None else xp.broadcast_to(d, leaf.shape)[some]
        samples[index] = s / scale, y * scale
    edges = FREE, FIXED, PERIODIC
    best = (basis_gains(xp, samples, edges) * [1, 1, _PERIODIC_HANDICAP]).argmin(axis=1)
    return tuple(Axis(index, edges[k]) for index, k in zip(samples, best, strict=True))


def _fitted(
    xp: Namespace, leaf: Leaf, spectra: _Spectra, axes: tuple[Axis, ...], log_d: Array | None
) -> Fit:
    """P is the root of the ratio of the two energies in each band."""
    short = tuple(k for k in range(-len(leaf.shape), 0) if k not in long_axes(leaf))
    eps, sides = float(np.finfo(dtype_name(spectra.s.dtype)).eps), []
    for spectrum in spectra:
        sums = summed(xp, spectrum, bands(leaf, axes))
        sums = xp.sum(sums, axis=short, keepdims=True) if short else sums
        # A band that holds nothing but rounding gets the ratio of the whole.
        sides.append(xp.log(sums + eps * eps * xp.mean(sums)))
    log_s, log_y = sides
    # Where s has energy and y has none, no curvature was measured. A larger P would then lower the
    # misfit by next to nothing, so it stops where the band's share of that is small.
    usual = xp.log(xp.mean(xp.exp((log_s + log_y) / 2)))
    least = usual - xp.log(xp.mean(xp.exp(log_y)))
    limit = xp.maximum(log_s - usual - math.log(_LEAST_SHARE), least)
    arrays = {"log_p": xp.minimum((log_s - log_y) / 2, limit)}
    arrays |= {} if log_d is None else {"log_d": cast(xp, log_d, spectra.s.dtype)}
    factor = GridFactor(xp, leaf, arrays, axes)
    return Fit(factor, energies := spectra.energies(xp, factor.p), energies, energies.cost)


def _change_of_scale(xp: Namespace, steps: Steps, factor: GridFactor) -> Array:
    """Of log D, from the local energies of M^(-1/2) s and M^(1/2) y."""
    root, axes, d, leaf, logarithms = xp.sqrt(factor.p), factor.axes, factor.d, factor.leaf, []
    for side in range(2):
        sums = 0
        p, scales = (root, d) if side else (1 / root, None if d is None else 1 / d)
        for a in (filtered(xp, step[side], axes, p, (scales, None)) for step in steps):
            a *= a
            sums = sums + xp.sum(summed(xp, a, cells(leaf)), axis=0)
        if leaf.is_complex:
            sums = xp.sum(sums, axis=-1, keepdims=True)
        logarithms.append(xp.log(sums / xp.mean(sums) + DAMPING))
    return (logarithms[0] - logarithms[1]) / 4
