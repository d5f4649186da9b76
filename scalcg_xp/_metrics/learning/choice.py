"""The rule: which factor each leaf gets, and whether the run takes, keeps or drops them."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from scalcg_xp._basics.arrays import Namespace
from scalcg_xp._metrics.kinds import DIAGONAL, KINDS
from scalcg_xp._metrics.kinds.evidence import Steps
from scalcg_xp._metrics.kinds.factor import GAIN, WINDOW, Energies, Fit, Kind
from scalcg_xp._metrics.learning.structure import Part
from scalcg_xp._vectors import Leaf, Total

# A structure that really fits is worth this share of a diagonal's misfit; the pairs make up for a
# smaller gain. After two windows the share falls, since a real need would have shown by then.
_WORTH = 0.65


class Trial(NamedTuple):
    """What a search asks of the rule."""

    kinds: list[Kind]  # to try beside those in use; with the diagonal, it is a review
    steps: Callable[[Leaf], Steps]
    length: int  # the usual number of steps
    age: int  # the steps of the run
    earlier_share: float  # as the last review found it
    is_forced: bool


class Change(NamedTuple):
    kind: Kind  # that names the metric
    parts: list[Part] | None  # None to start anew from the identity


class _Sums(NamedTuple):
    """Costs and energies, over the leaves and then over the processes."""

    present_s: float
    present_y: float
    identity: float
    diagonal: float  # inf if none was tried
    cost: float  # of the chosen factors, on steps that they have not seen
    fitted: float  # and on those that they have
    log_scales: float  # the logarithms of their best scales, each weighted by that cost
    weights: float

    @property
    def present(self) -> float:
        return Energies(self.present_s, self.present_y).cost


def choose(
    xp: Namespace, leading: Kind, present: list[Part], trial: Trial, total: Total
) -> tuple[Change | None, float]:
    """None to go on as before; and the share of a diagonal's misfit that a structure leaves."""
    chosen, own, by_kind = [], np.zeros(len(_Sums._fields)), np.zeros((3, len(KINDS)))
    for part in present:
        kind, fit, sums = _best_fit(xp, part, trial)
        chosen.append((part.leaf, kind, fit))
        own += sums
        by_kind[:, KINDS.index(kind)] += 1, fit.cost, fit.ys
    numbers = total(np.append(own, by_kind))
    sums, (counts, costs, ys) = _Sums(*numbers[: len(own)]), numbers[len(own) :].reshape(3, -1)
    last = int(np.flatnonzero(counts)[-1])
    kind, misfit, share = KINDS[last], costs[last] / ys[last], 1.0
    if kind is DIAGONAL:
        is_taken = 0 < misfit < kind.misfit and sums.cost < GAIN * sums.present
        is_dropped = leading is not kind or sums.identity < GAIN**2 * sums.present
    elif kind is not leading:
        worth = _WORTH * min(1.0, math.sqrt(2 * WINDOW / trial.age))
        is_taken = trial.is_forced or _earns(kind, misfit, sums.cost / sums.diagonal, worth)
        is_dropped = False
    else:
        # It has some slack, and one poor window does not outweigh a good one.
        share = GAIN**2 * min(sums.present, sums.cost) / sums.diagonal or trial.earlier_share
        lately = min(share, math.sqrt(share * trial.earlier_share))
        is_dropped = DIAGONAL in trial.kinds and not _earns(kind, GAIN * misfit, lately, _WORTH)
        is_dropped &= not trial.is_forced
        is_taken = not is_dropped and (kind.accumulates or sums.fitted < GAIN * sums.present)
    if not (is_taken and 0 < sums.weights < math.inf):
        return Change(DIAGONAL, None) if is_dropped else None, share
    usual = math.exp(sums.log_scales / sums.weights)  # also for a leaf that has not moved
    scales = [(fit.energies.best_scale or usual) / usual for _, _, fit in chosen]
    if counts.sum() == len(scales) == 1:
        scales = [1.0]  # exactly, which saves a scaled copy of the factor
    parts = [Part(*own[:2], own[2].factor, k) for own, k in zip(chosen, scales, strict=True)]
    return Change(kind, parts), share


def _earns(kind: Kind, misfit: float, share: float, worth: float) -> bool:
    return share < kind.share or (0 < misfit < kind.misfit and share < worth)


def _best_fit(xp: Namespace, part: Part, trial: Trial) -> tuple[Kind, Fit, _Sums]:
    leaf, steps = part.leaf, trial.steps(part.leaf)
    fits = {
        kind: kind.fit(xp, leaf, steps, part.factor if kind is part.kind else None)
        for kind in KINDS
        if kind is part.kind or (kind in trial.kinds and kind.suits(leaf, trial.length))
    }
    # A factor improves with each fit, so a leaf leaves its structure only for a clear gain.
    kind = min(fits, key=lambda k: fits[k].cost * (GAIN if k is part.kind is not DIAGONAL else 1))
    kind = list(fits)[-1] if trial.is_forced else kind
    fit, (s, y), plain = fits[kind], fits[part.kind].before, fits.get(DIAGONAL)
    others = (plain.identity, plain.cost) if plain else (math.inf, math.inf)
    cost, best = fit.energies.cost, fit.energies.best_scale
    weighted = (cost * math.log(best), cost) if best else (0.0, 0.0)
    return kind, fit, _Sums(s / part.scale, y * part.scale, *others, fit.cost, cost, *weighted)
