"""Telling when a run has come as close as the precision allows.

The `sensitivity` of an evaluation is the sum of |g_i x_i|: what f would change by if every variable
changed by its own size. A gain of r times that is a relative move of about r, in any units.
"""

import math

from scalcg_xp._algorithm.line_search.conditions import Point, parabola_misfit
from scalcg_xp._algorithm.line_search.first_step import FIRST_SHARE
from scalcg_xp._algorithm.solver import Solver
from scalcg_xp._algorithm.termination.diagnostics import misfit_grows_linearly
from scalcg_xp._vectors import InnerProducts

# Steps without progress between two tests for noise, which bounds their cost to a quarter.
_IDLE_STEPS_PER_TEST = 4
# The test evaluates at this share of the first trial, where a smooth y.y is 64 times smaller.
_NEARBY = 1 / 8
# The share of g.g that may be noise. It means noise of about a seventh of the gradient, beyond
# which conjugate directions gain little.
_NOISY_SHARE = 0.03

# The most roundings of x or f that the remaining gain may be worth: twice the error of a
# well-computed f.
_ULPS = 16
# At the limit, the slope at x may be all rounding error. A missing slope counts only if it is this
# many times larger.
_BEYOND_ROUNDING = 20
# The test for a bowl lengthens its step 30-fold, at most 8 times, until the slope is 10 times that
# at x and so clear of its rounding error. It confirms the growth 4 times as far out.
_STEEPER, _FARTHER, _GROWTH, _MOST_GROWTHS = 10, 4, 30, 8

# The gain from x0 that counts as none, as a share of |f| or of the sensitivity. It is empirical: a
# restart from a solution must pass, and a start where f is merely small must not.
_NO_GAIN = {"float64": 1e-8, "float32": 2e-6}
# The most evaluations of the test for a solved start. If they do not settle it, the run goes on.
_MOST_PROBES = 5


def evaluate_nearby(solver: Solver) -> InnerProducts | None:
    """The extra evaluation of the test for noise, if that is due after the idle steps so far."""
    if solver.it.idle_steps % _IDLE_STEPS_PER_TEST:
        return None
    solver.evaluate(_NEARBY * solver.it.first_trial)
    return solver.products


def gradient_is_noisy(nearby: InnerProducts, trial: InnerProducts) -> bool:
    """Whether much of the gradient is noise. Without noise, y grows in proportion to the step.

    It is asked where steps no longer change f, so they are too short for a true bend to show.
    """
    excess = abs(nearby.yy - _NEARBY * _NEARBY * trial.yy)
    return not (nearby.yy > 0 and excess <= _NOISY_SHARE * nearby.gg)


def has_gained_nothing(solver: Solver) -> bool:
    it = solver.it
    return it.f0 - it.f <= _NO_GAIN[solver.precision.name] * abs(it.f)


def is_solved_start(solver: Solver) -> bool:
    """Whether the gradient at x0 is small because x0 is a minimum, and not because f is small.

    A saddle is a bowl along some lines too. So before any step, the bottom must also be near x.
    """
    it, p, share = solver.it, solver.products, _NO_GAIN[solver.precision.name]
    slope, no_gain = it.theta * p.gg, share * max(abs(it.f), p.sensitivity)
    if not (slope > 0 and no_gain > 0):
        return False
    # On a parabola that gains no more, the slope has turned by here, whatever the units.
    origin, step, near, far = Point(0.0, it.f, -slope), 4 * no_gain / slope, 0.0, math.inf
    near_x = FIRST_SHARE * p.sensitivity / slope
    if it.nit == it.first_nit and step > near_x:
        return near_x > 0 and _turns_near_x(solver, origin, near_x, no_gain)
    for _ in range(_MOST_PROBES):
        point = solver.evaluate(step)
        if not (point.finite and point.f >= it.f - 4 * no_gain):
            return False
        if (misfit := parabola_misfit(origin, point)) > no_gain:  # it may have passed a valley
            far = step
        elif point.slope >= slope:
            # Across a valley, f can be the same by chance. Halfway it would then be lower.
            return step <= near_x or solver.evaluate(step / 2).f >= it.f - no_gain
        elif far == math.inf:
            return False
        else:
            near = step
        step = math.sqrt(near * far) if near else far * _shortening(no_gain, misfit)
    return False


def _shortening(no_gain: float, misfit: float) -> float:
    """The share of a step over which a cubic term would be well under `no_gain`."""
    return max(1e-3, math.cbrt(no_gain / misfit) / 2)


def _turns_near_x(solver: Solver, origin: Point, step: float, no_gain: float) -> bool:
    """If not, the run may start with a step to the bottom that this probe has shown."""
    it, point = solver.it, solver.evaluate(step)
    if point.slope > 0 and no_gain < (misfit := parabola_misfit(origin, point)) < math.inf:
        point = solver.evaluate(step := step * _shortening(no_gain, misfit))
    if not (point.slope > origin.slope and parabola_misfit(origin, point) <= no_gain):
        return False
    bottom = point.step * origin.slope / (origin.slope - point.slope)
    if bottom > step and -bottom * origin.slope <= no_gain:
        it.first_trial, it.step_length = bottom, bottom * math.sqrt(solver.products.dd)
    return bottom <= step


def is_at_the_limit(solver: Solver) -> bool:
    """Whether f is a smooth bowl along -g, whose bottom is lost in the rounding of x or of f.

    At a kink or under noise, the slope does not keep growing in step with the distance; with a
    wrong gradient, the bottom is far off. The rounding of f counts only once the gradient is
    small, since a large constant in f hides any gain.
    """
    it, eps = solver.it, solver.precision.eps
    slope, sensitivity = it.theta * solver.products.gg, solver.products.sensitivity
    lost = _ULPS * eps * sensitivity
    if it.free_gmax <= max(10 * solver.tolerances.relative(it), solver.tolerances.gtol):
        lost = max(lost, _ULPS * max(eps * abs(it.f), it.noise))
    if not (slope > 0 and lost > 0):
        return False
    longest = _GROWTH * _STEEPER * lost / slope
    step = max(_GROWTH * eps * sensitivity / slope, longest / _GROWTH**_MOST_GROWTHS)
    while not (near := solver.evaluate(step)).slope >= _STEEPER * slope:
        if (step := _GROWTH * step) > longest or not near.finite:
            return False
    if near.f < it.f - 10 * max(lost, it.noise, solver.precision.most_noise(it.f)):
        return False
    far = solver.evaluate(_FARTHER * step)
    if not (far.finite and far.slope >= _FARTHER / 2 * near.slope):
        return False
    if _gradient_lacks_a_slope(solver, Point(0.0, it.f, -slope), near, far):
        return False
    return slope / 2 * (far.step - near.step) * slope / (far.slope - near.slope) <= lost


def _gradient_lacks_a_slope(solver: Solver, origin: Point, near: Point, far: Point) -> bool:
    """Noise could pass one comparison by chance, so a second follows."""
    return (
        parabola_misfit(origin, far) > -_BEYOND_ROUNDING * far.step * origin.slope
        and misfit_grows_linearly(origin, near, far)
        and misfit_grows_linearly(origin, far, solver.evaluate(_FARTHER**2 * far.step))
    )
