"""Asking f whether a learned metric has left a constraint that the caller keeps through g.

Steps in the span of the gradients keep any linear projection of them. Steps in a metric do not, and
f then has a slope along them that the gradient lacks. So the run remembers its *base*, the last
point that it reached without a metric, and now and then evaluates a little way back toward it.
"""

import itertools
import math

import numpy as np

from scalcg_xp._algorithm import recovery
from scalcg_xp._algorithm.line_search.conditions import Line, Point, parabola_excess
from scalcg_xp._algorithm.solver import Solver
from scalcg_xp._algorithm.state import Provenance

# The share of the way back that a probe goes, and the share of the decrease since the base by which
# f may differ from what the slopes say. The first is as long as leaves a cubic term harmless.
_PROBES = {"float64": (1e-5, 1e-13), "float32": (1 / 32, 1e-8)}
_LONGEST_PROBE = 1 / 4
# The most lengths that are tried, while a bend or noise may hide a missing slope.
_MOST_LENGTHS = 3
# The share of a missing change by which its estimates may differ.
_SCATTER = 0.4
# If the plain gradient lacks this share of that slope too, it is inexact and not projected.
_INEXACT = 0.03
# The iterations until the next audit: at least so many, and this multiple of all so far.
_LEAST_WAIT, _GROWTH = 64, 3


def note_line(solver: Solver, line: Line, trial: Point) -> None:
    """Bring the audit forward if f changed by more or less than either slope allows."""
    it, change = solver.it, trial.f - line.origin.f
    if it.base_f is None or it.nit < 2 * it.last_audit or trial.chord:
        return
    least, most = sorted((line.origin.slope, trial.slope))
    margin = line.noise + it.slide_error
    if change < trial.step * least - margin or change > trial.step * most + margin:
        it.next_audit = it.nit


def is_due(solver: Solver) -> bool:
    it = solver.it
    is_evaluated = solver.provenance is Provenance.EVALUATED
    return it.base_f is not None and it.nit >= it.next_audit and is_evaluated


def goes_back(solver: Solver) -> bool:
    """If f contradicts the metric's steps, go on from the base with the identity."""
    it = solver.it
    if it.base_f is None or (it.last_audit == it.nit and solver.trial is None):
        return False
    if solver.provenance is not Provenance.EVALUATED:
        solver.require(1)
        recovery.restart_at_x(solver)
    is_projected = _is_projected(solver)
    it.last_audit, it.next_audit = it.nit, it.nit + max(_LEAST_WAIT, _GROWTH * it.nit)
    if is_projected:
        go_back(solver)
    elif is_projected is not None:
        it.base_f, it.next_audit = None, math.inf
    return bool(is_projected)


def go_back(solver: Solver) -> None:
    """Go on from the base, with the identity for good."""
    it = solver.it
    solver.require(1)
    solver.return_to_base()
    it.base_f, it.next_audit = None, math.inf
    it.level_steps, it.level_gain = 0, 0.0
    recovery.restart_at_x(solver)
    it.record_best(it.f, it.free_gmax)


def _is_projected(solver: Solver) -> bool | None:
    """False if the gradient is inexact in any direction, and None if f bears it out."""
    it, (step, share) = solver.it, _PROBES[solver.precision.name]
    assert it.base_f is not None
    least, noise = share * abs(it.base_f - it.f), solver.precision.least_noise(it.f)
    if not 0 < least < math.inf:
        return None
    step = min(step * math.cbrt(max(1.0, noise / least)), _LONGEST_PROBE)
    with solver.looking("base"):
        excess, step = _missing_change(solver, step, max(least, noise), _LONGEST_PROBE)
    if not excess:
        return None
    length = step * math.sqrt(solver.products.dd)
    with solver.looking("downhill"):
        solver.evaluate(0.0)  # for the length of this direction
        step = length / math.sqrt(solver.products.dd or 1.0)
        return not _missing_change(solver, step, max(_INEXACT * excess, noise), step)[0]


def _missing_change(
    solver: Solver, step: float, least: float, longest: float
) -> tuple[float, float]:
    """A change in f along d that the slopes lack, or 0 if it is under `least`; and over which step.

    The excess of a cubic term falls to a quarter when the probe is halved, and so can be taken out.
    Halving again must give the same rest, spread evenly, as that of noise or a kink is not.
    """
    for _ in range(_MOST_LENGTHS):
        far = solver.evaluate(step)
        origin, step = Point(0.0, solver.it.f, solver.products.origin_slope), far.step
        if abs(whole := parabola_excess(origin, far)) <= least:
            break
        middle = solver.evaluate(step / 2)
        halves = parabola_excess(origin, middle) + parabola_excess(middle, far)
        if abs(first := (4 * halves - whole) / 3) <= least:
            break
        points = origin, solver.evaluate(step / 4), middle, solver.evaluate(3 * step / 4), far
        quarters = [parabola_excess(a, b) for a, b in itertools.pairwise(points)]
        if abs(second := (4 * sum(quarters) - halves) / 3) <= least:
            break
        noise, error = float(abs(np.diff(quarters, 2)).max()), abs(second - first)
        if 4 * noise + error <= _SCATTER * abs(second):
            return abs(second), step
        if not noise > error:
            step = longest = step / 4
        elif 4 * step <= longest:
            step, least = min(step * max(4, math.cbrt(noise / least)), longest), max(least, noise)
        else:
            break
    return 0.0, step
