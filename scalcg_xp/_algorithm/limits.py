"""Telling when a run has come as close as the precision allows.

A reading's `sensitivity`, the sum of |g_i x_i|, is what f would change by if every variable
changed by its own size. A gain of r times that is a move of about r in relative terms, in
whatever units each variable has.
"""

from scalcg_xp._algorithm.doubts import keeps_its_slope
from scalcg_xp._algorithm.line import Point, parabola_misfit
from scalcg_xp._algorithm.state import Iterate
from scalcg_xp._algorithm.walker import Walker
from scalcg_xp._vectors import Reading

_IDLE_STEPS_PER_TEST = 4
NEARBY = 1 / 8  # of the first trial: where noise is tested for
_ROUGHNESS = 0.03  # noise of about a seventh of the gradient

_ULPS = 16
_BEYOND_ROUNDING = 20  # times the gradient's own slope, which may be all rounding error
_STEEPER, _FARTHER, _RUNG, _MOST_RUNGS = 10, 4, 30, 8

# By precision: how far to look from x0, and the gains that are too small to go for, as shares of
# |f| and of the sensitivity.
_START_TEST = {"float64": (1e-3, 1e-8, 1e-9), "float32": (1e-2, 1e-5, 1e-6)}


def roughness_test_is_due(it: Iterate) -> bool:
    return it.idle_steps > 0 and it.idle_steps % _IDLE_STEPS_PER_TEST == 0


def is_rough(nearby: Reading, trial: Reading) -> bool:
    """Whether much of the gradient is noise: without any, y grows with the step.

    It is asked where steps no longer change f, and so are too short for any true bend to show.
    """
    excess = abs(nearby.yy - NEARBY * NEARBY * trial.yy)
    return not (nearby.yy > 0 and excess <= _ROUGHNESS * nearby.gg)


def is_solved_start(walker: Walker) -> bool:
    """Whether the gradient at x0 is small because x0 is a minimum, and not because f is small."""
    it, (look, of_f, of_x) = walker.it, _START_TEST[walker.precision.name]
    slope, sensitivity = it.theta * walker.reading.gg, walker.reading.sensitivity
    if not slope > 0:
        return False
    # The step that moves the steepest variable by about 1, whatever a preconditioner's scale.
    r = walker.reading
    unit = r.squares / r.scaled_gmax / slope if walker.method.preconditioned else 1.0
    point = walker.evaluate(look * max(unit, sensitivity / slope))
    if not (point.finite and point.slope > 3 * slope):
        return False
    gain = slope * point.step * slope / (point.slope + slope)
    return gain <= max(of_f * abs(it.f), of_x * sensitivity)


def is_at_the_limit(walker: Walker) -> bool:
    """Whether f is a smooth bowl along -g, whose bottom is lost in the rounding of x or of f.

    At a kink or under noise, the slope does not keep growing in step with the distance; with a
    wrong gradient, the bottom is far off. The rounding of f counts only once the gradient is
    small, since a large constant in f hides any gain.
    """
    it, eps = walker.it, walker.precision.eps
    slope, sensitivity = it.theta * walker.reading.gg, walker.reading.sensitivity
    lost = _ULPS * eps * sensitivity
    if walker.stopping.has_fallen(it):
        lost = max(lost, _ULPS * max(eps * abs(it.f), it.noise))
    elif it.gmax <= walker.stopping.gtol:
        lost = max(lost, _ULPS * eps * abs(it.f))
    if not (slope > 0 and lost > 0):
        return False
    longest = _RUNG * _STEEPER * lost / slope
    step = max(_RUNG * eps * sensitivity / slope, longest / _RUNG**_MOST_RUNGS)
    while not (near := walker.evaluate(step)).slope >= _STEEPER * slope:
        if (step := _RUNG * step) > longest or not near.finite:
            return False
    if near.f < it.f - 10 * max(lost, it.noise, walker.precision.most_noise(it.f)):
        return False
    far = walker.evaluate(_FARTHER * step)
    if not (far.finite and far.slope >= _FARTHER / 2 * near.slope):
        return False
    if _gradient_lacks_a_slope(walker, Point(0.0, it.f, -slope), near, far):
        return False
    return slope / 2 * (far.step - near.step) * slope / (far.slope - near.slope) <= lost


def _gradient_lacks_a_slope(walker: Walker, origin: Point, near: Point, far: Point) -> bool:
    """Noise could pass one comparison by chance, so a second follows."""
    return (
        parabola_misfit(origin, far) > -_BEYOND_ROUNDING * far.step * origin.slope
        and keeps_its_slope(origin, near, far)
        and keeps_its_slope(origin, far, walker.evaluate(_FARTHER**2 * far.step))
    )
