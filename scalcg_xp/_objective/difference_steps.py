"""Choosing one variable's difference step from the values of f, and estimating the slope's error.

Too short a step divides the noise of f by a small number, and too long a one is bent by higher
derivatives (Gill, Murray, Saunders and Wright, 1983; Moré and Wild, 2012). Both show in f itself,
so nothing here depends on the units of x.
"""

import math
from typing import NamedTuple

from scalcg_xp._objective.stencil import Parabola, Stencil

# The most that a step changes by at one try. A factor from the size of f's change is only a guess
# where f saturates or overflows.
_LARGEST_FACTOR = 1e3
# The factor between the steps whose errors are compared. Truncation then changes 64-fold.
_RUNG = 8


class Range(NamedTuple):
    least: float
    most: float


class Slope(NamedTuple):
    """From two parabolas, over a step and over half of it."""

    fit: Parabola
    error: float  # of its slope
    gain: float  # the most that f could fall along this variable, if the slope is within its error


class Window(NamedTuple):
    """What a step should do to f."""

    least_change: float
    most_change: float
    most_bend: float

    @classmethod
    def around(cls, f: float, size: float, eps: float) -> "Window":
        """If f varies by about its `size`, the best step bends it by eps^(2/3) of that."""
        share = math.cbrt(eps) ** 2
        if not size:
            return NOTICED
        return cls(share * abs(f) / 10 or math.ulp(0.0), size, 100 * share * size)

    def factor(self, fit: Parabola) -> float:
        """On the step, to bring it well inside; 1 if it is inside."""
        if not (fit.bend <= self.most_bend and fit.change <= self.most_change):
            excess = max(math.sqrt(fit.bend / self.most_bend), fit.change / self.most_change)
            return 1 / (10 * excess if 10 * excess < _LARGEST_FACTOR else _LARGEST_FACTOR)
        if fit.change >= self.least_change:
            return 1.0
        return (
            min(3 * math.sqrt(self.least_change / fit.change), _LARGEST_FACTOR)
            if fit.change
            else _LARGEST_FACTOR
        )


NOTICED = Window(math.ulp(0.0), math.inf, math.inf)
"""Any step that changes f at all."""


def fitted(stencil: Stencil, i: int, fit: Parabola, steps: Range, window: Window) -> Parabola:
    """Change the step until it is in the window, or as near as it can come."""
    short, long, noticed = 0.0, math.inf, None  # steps that have failed, and one that f noticed
    while fit.span and stencil.calls_left >= 2 and (factor := window.factor(fit)) != 1:
        short, long = (fit.span, long) if factor > 1 else (short, fit.span)
        step = min(max(factor * fit.span, steps.least), steps.most, stencil.widest(i))
        if short and long < math.inf:
            step = math.sqrt(short) * math.sqrt(long)
        if not 1.5 * short < step < long / 1.5:
            break
        other = stencil.parabola(i, step)
        if math.isfinite(other.change) or factor < 1:
            fit, noticed = other, fit if 0 < fit.change < math.inf else noticed
        else:  # beyond the domain
            long = step
    # A flat step would pass for an exact zero, although a longer one has changed f.
    return noticed if fit.is_flat and noticed else fit


def with_error(stencil: Stencil, i: int, fit: Parabola, noise: float) -> Slope:
    """Whatever a parabola over half the step disagrees by is noise or truncation."""
    if not fit.span or fit.is_flat:
        return Slope(fit, 0.0, 0.0)
    half, step = stencil.parabola(i, fit.span / 2), fit.span
    finer_bend = half.curvature * step * step
    disagreement = abs(half.slope - fit.slope) * step + abs(finer_bend - fit.bend) / 16
    error = (noise + 1.5 * disagreement) / step
    # At a kink or under noise, the curvature would grow as the step shrinks.
    is_smooth = fit.curvature > 0 and 0 <= finer_bend <= 1.5 * fit.bend and not half.is_flat
    gain = error * (error / fit.curvature) if is_smooth else math.inf
    return Slope(fit, error if error >= 0 else math.inf, gain)


def most_accurate(
    stencil: Stencil, i: int, best: Slope, steps: Range, noise: float, rounding: float
) -> Slope:
    """Try longer or shorter steps while the error falls, until it no longer matters."""
    for factor in (_RUNG, 1 / _RUNG):
        first = best
        while not (best.gain <= rounding or abs(best.fit.slope) > 100 * best.error):
            step = min(max(best.fit.span * factor, steps.least), steps.most, stencil.widest(i))
            if stencil.calls_left < 4 or 1 / 2 < step / best.fit.span < 2:
                break
            other = with_error(stencil, i, stencil.parabola(i, step), noise)
            if (
                not (0 < other.error < best.error / 1.5 or other.gain < best.gain == math.inf)
                or other.fit.is_flat
            ):
                break
            best = other
        if best is not first:
            break
    return best
