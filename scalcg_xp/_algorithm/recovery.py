"""Getting back to an evaluated point: after a failed search, a slide or a resumption."""

from scalcg_xp._algorithm import doubts, sliding
from scalcg_xp._algorithm.line import Line
from scalcg_xp._algorithm.line_search import Outcome
from scalcg_xp._algorithm.state import Footing
from scalcg_xp._algorithm.turning import remembered_turn
from scalcg_xp._algorithm.walker import HaltError, Walker
from scalcg_xp._status import Status
from scalcg_xp._vectors import Reading


def recover(walker: Walker, line: Line, outcome: Outcome) -> None:
    """After a failed search, keep what it gained and try -Dg, and after that -g."""
    it, lowest, failure = walker.it, outcome.point, outcome.failure or Status.STALLED
    if failure is Status.UNBOUNDED:
        raise HaltError(failure)
    it.noise = max(it.noise, line.seen_noise)
    if walker.footing is Footing.SLID:
        return settle(walker)
    sharpened = walker.sharpen_gradient()
    if lowest.f < it.f - line.noise:
        if lowest is not walker.trial or sharpened:
            walker.evaluate(lowest.step)
        if walker.reading.finite and walker.reading.f < it.f:
            walker.restart(lowest.step)
            return walker.count_iteration(line, restart=True)
    it.rough_lines += it.idle_steps > 0 and not sharpened
    is_last_resort = it.steepest and it.diagonal_age is None and not sharpened
    if is_last_resort and walker.footing is Footing.EVALUATED:
        raise HaltError(failure)
    walker.require(1)
    if it.steepest:
        walker.forget_diagonal()
    return settle(walker)


def settle(walker: Walker) -> None:
    """Restart from a point that the objective has just confirmed."""
    it, r = walker.it, confirm_x(walker)
    if not r.finite:
        raise HaltError(Status.NOT_FINITE)
    if not walker.has_moved:
        it.note_best(r.f, r.gmax)
    if walker.trial is not None:
        walker.restart(0.0)


def take_bearings(walker: Walker) -> None:
    """Go on from an x that was moved from outside, with the pairs that the run has."""
    it, r = walker.it, walker.evaluate_x(with_pairs=True)
    if not r.finite:
        raise HaltError(Status.NOT_FINITE)
    it.rebase(r.f, r.gmax)
    walker.restart(0.0, remembered_turn(it, r))


def start_anew_if_changed(walker: Walker) -> bool:
    """Evaluate at a resumed x, and restart there if the state belongs to another objective."""
    walker.require(3)  # this, and then either the trial again or what a slide holds back
    if not (walker.evaluate_x().finite and _rebase_if_changed(walker)):
        return False
    walker.restart(0.0)
    return True


def confirm_x(walker: Walker) -> Reading:
    """Evaluate at x. If a slide has led astray, go back to the anchor and restart there."""
    it, r = walker.it, walker.evaluate_x()
    allowed = it.anchor_f + max(it.noise, walker.precision.most_noise(it.anchor_f))
    if walker.footing is Footing.SLID and not (r.finite and r.f <= min(it.f0, allowed)):
        inherited = not walker.has_moved
        walker.retreat()
        r, it.slide_from = walker.evaluate_x(), it.nit + sliding.PAUSE
        if r.finite and inherited and abs(r.f - it.anchor_f) > allowed - it.anchor_f:
            it.rebase(r.f, r.gmax)
        if r.finite:
            walker.restart(0.0)
    elif r.finite and not walker.has_moved:
        _rebase_if_changed(walker)
    return r


def _rebase_if_changed(walker: Walker) -> bool:
    """A tolerance relative to the first gradient of another objective would mean nothing."""
    if changed := doubts.is_another_objective(walker):
        walker.it.rebase(walker.reading.f, walker.reading.gmax)
    return changed
