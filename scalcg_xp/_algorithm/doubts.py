"""Spending an evaluation or two where the objective seems not to be what it claims."""

from scalcg_xp._algorithm.line import Line, Point, parabola_excess, parabola_misfit
from scalcg_xp._algorithm.walker import Walker

_CLOSER = 16
_FARTHER = (5, 32)


def _explained(a: Point, b: Point) -> float:
    """The most that the slopes allow f to change by."""
    return abs(b.step - a.step) * max(abs(a.slope), abs(b.slope))


def may_be_another_objective(walker: Walker, line: Line, trial: Point) -> bool:
    """For the first trial of a resumed run."""
    misfit = parabola_misfit(line.origin, trial)
    fits = misfit <= _explained(line.origin, trial) / 2 + line.noise
    return not fits or trial.solved or walker.reading.gmax < walker.it.gmax / 100


def is_another_objective(walker: Walker) -> bool:
    """Whether the evaluation at x, just made, contradicts the state that the run resumed."""
    it, r = walker.it, walker.reading
    slack, factor = 1e-3 * max(abs(it.f), abs(r.f)) + it.noise, 2
    if it.estimated:
        slack, factor = slack + abs(it.anchor_f - it.f) + (it.expected_change or 0.0), 30
    return not (abs(r.f - it.f) <= slack and it.gmax / factor <= r.gmax <= it.gmax * factor)


def may_be_a_wrong_gradient(walker: Walker, line: Line, trial: Point) -> bool:
    """A wrong gradient has a zero too, and f may happen to fall all the way there."""
    if trial.chord or (walker.it.estimated and not trial.solved):
        return False
    misfit, explained = parabola_misfit(line.origin, trial), _explained(line.origin, trial)
    if misfit > line.most_noise:
        return misfit > (0.01 if trial.solved else 10) * explained
    # A last step is often so short that its misfit could pass for noise.
    could_tell = trial.solved and not walker.it.estimated
    return could_tell and misfit > max(2 * explained, 4 * line.least_noise)


def is_a_wrong_gradient(walker: Walker, line: Line, trial: Point) -> bool:
    """Whether f has the same unexplained slope close to the trial as over the whole step.

    That of a true bend would shrink with the distance, and that of noise would grow.
    """
    if parabola_misfit(line.origin, trial) <= line.most_noise:
        farther = (walker.evaluate(factor * trial.step) for factor in _FARTHER)
        return all(keeps_its_slope(line.origin, trial, far) for far in farther)
    near = walker.evaluate(trial.step * (1 - 1 / _CLOSER))
    share = _CLOSER * parabola_excess(near, trial) / parabola_excess(line.origin, trial)
    misfit = parabola_misfit(near, trial)
    # f at a slid origin is a guess, and no measure for the share.
    fits = misfit > line.most_noise if walker.it.estimated else 1 / 3 < share < 3
    return fits and misfit > 2 * _explained(near, trial)


def keeps_its_slope(origin: Point, near: Point, far: Point) -> bool:
    """Whether f has a slope that the gradient lacks: its misfit grows in step with the distance.

    That of noise would not grow, and that of a bend would grow far faster.
    """
    close, distant = (parabola_excess(origin, point) / point.step for point in (near, far))
    return not far.chord and abs(distant - close) < 0.3 * abs(distant)


def scatter(walker: Walker) -> float:
    """By how much f differs between two calls at x, if by more than rounding."""
    f = walker.it.f
    walker.require(1)
    difference = abs(walker.evaluate_x().f - f)
    return difference if difference > 1e3 * walker.precision.eps * abs(f) else 0.0
