"""When a run looks for Kronecker factors, and refits them. All processes decide together."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from scalcg_xp._basics.arrays import Array, cast, uploaded
from scalcg_xp._metrics.choosing import ALWAYS, Choice, Rule, among_all, chosen_metric, refitted
from scalcg_xp._metrics.factors import Steps
from scalcg_xp._metrics.grid import GridFactor
from scalcg_xp._metrics.kronecker import KroneckerFactor, has_a_dense_axis, rows_may_be_coupled
from scalcg_xp._metrics.structured import StructuredMetric
from scalcg_xp._vectors import Leaf, Metric, MetricOptions, PairScales, StepUpdate, Total, Workspace

# The kinds of factor are compared after this many kept pairs, and then after twice as many.
_FIRST_REVIEW = 32
# A grid's rows are coupled, so it passes any screening, and a trial fit takes as long as some 25
# iterations. That is a tenth of the run only after this many pairs.
_FIRST_REVIEW_OF_A_GRID = 256
# The share of the misfit for which a run takes these factors.
_ADOPT = 0.7
# A fit takes the newest pairs: at least and at most this many. A screening takes the third number.
_FEWEST, _MOST, _SCREENED = 4, 20, 8
# The kept pairs between two fits: a share of all so far, within these limits.
_SHARE, _SHORTEST_WAIT, _LONGEST_WAIT = 1 / 10, 12, 40
# On a smaller leaf the pairs learn as much.
_LEAST_SIZE = 100
_MOST_SCREENED = 2


class KroneckerSearch:
    """Its steps are the stored pairs, so it holds no array of its own."""

    def __init__(self, space: Workspace, options: MetricOptions, is_forced: bool) -> None:
        self._space, self._is_forced = space, is_forced
        self._count = min(_MOST, space.v.pairs.limit)  # the usual number of steps in a fit
        self._kept, self._next_review = 0, _SHORTEST_WAIT if is_forced else _FIRST_REVIEW
        self._next_fit = self._next_review
        large = [leaf for leaf in options.leaves if leaf.size >= _LEAST_SIZE or is_forced]
        matrices = [leaf for leaf in large if has_a_dense_axis(leaf, self._count)]
        self._screened = sorted(matrices, key=lambda leaf: -leaf.size)[:_MOST_SCREENED]
        self.is_possible = self._count >= _FEWEST and (bool(matrices) or options.is_split)
        self.is_due = False

    def start(self, stored: Any, arrays: Mapping[str, Array]) -> None:
        self._kept, self._next_review, self._next_fit = stored

    def stored(self) -> tuple[Any, dict[str, Array]]:
        return [self._kept, self._next_review, self._next_fit], {}

    def reset(self) -> None:
        """After the metric was dropped, it is looked for again soon."""
        self._next_fit = self._next_review = min(self._next_review, self._kept + _FIRST_REVIEW)
        self.is_due = False

    def observe(self, move: StepUpdate, present: Metric) -> None:
        if move.keep:
            self._kept += 1
            self.is_due = self._kept >= self._next_fit

    def refit(self, present: Metric, pairs: PairScales, total: Total) -> Metric | None:
        """The metric to go on with; None for the diagonal."""
        self.is_due, newest = False, dict(list(pairs.items())[-self._count :])
        if len(newest) < max(_FEWEST, self._count // 2):
            return present
        is_in_use, is_review = present.name == KroneckerFactor.name, self._kept >= self._next_review
        if is_review:
            self._next_fit = self._next_review = 2 * self._kept
        is_certain = is_in_use or self._is_forced
        if not (is_certain or total(np.array([self._screen(present, newest)]))[0]):
            return present

        def choose(leaf: Leaf) -> Choice:
            steps = self._steps(present, leaf, newest)
            if is_review or not is_in_use:
                return among_all(present, leaf, steps, self._count, self._is_forced)
            return refitted(present, leaf, steps, self._count)

        rule = Rule(math.inf if is_in_use else _ADOPT, may_go_back=is_in_use and is_review)
        new = chosen_metric(present, choose, ALWAYS if self._is_forced else rule, total)
        if new and new.name == KroneckerFactor.name:
            wait = min(max(_SHORTEST_WAIT, int(_SHARE * self._kept)), _LONGEST_WAIT)
            self._next_fit = self._kept + wait
        return new

    def _screen(self, present: Metric, pairs: PairScales) -> float:
        """It sees My where the pairs hold that, and so only what the present metric leaves."""
        slots, stored = list(pairs)[-min(_SCREENED, len(pairs) // 2 * 2) :], self._space.v.pairs
        some = [stored.pair(slot) for slot in slots]
        leaves = self._screened
        if isinstance(present, StructuredMetric) and self._kept < _FIRST_REVIEW_OF_A_GRID:
            leaves = [leaf for leaf in leaves if type(present.factor_of(leaf)[0]) is not GridFactor]
        return any(rows_may_be_coupled(self._space.xp, leaf, some, self._count) for leaf in leaves)

    def _steps(self, present: Metric, leaf: Leaf, pairs: PairScales) -> Steps:
        xp, v, scales = self._space.xp, self._space.v, np.array(list(pairs.values()))
        unit = math.exp(np.log(scales[:, 0] / scales[:, 1]).mean() / 2)  # any will do
        scales = uploaded(xp, scales * [1 / unit, unit], v.x)
        s, y = (
            cast(xp, xp.stack([a[leaf.start : leaf.stop] for a in side]), v.x.dtype)
            * scales[:, k : k + 1]
            for k, side in enumerate(zip(*map(v.pairs.pair, pairs), strict=True))
        )
        if isinstance(present, StructuredMetric):
            factor, scale = present.factor_of(leaf)
            if factor:
                y = factor.times(xp.reshape(y / scale, (len(pairs), *factor.leaf.shape)), True)
        return Steps(s, y).reshaped(xp, *leaf.shape)
