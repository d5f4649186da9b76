"""Going on after an allocation has failed, be it ours or the objective's.

Wherever it happened, the remedy is the same: free the pairs, allow half as many, and resume as
from a checkpoint. An update that was cut short leaves every variable at its old or its new value,
so x is still a point to restart from.
"""

from collections.abc import Callable
from typing import TypeVar

from scalcg_xp._algorithm import Method
from scalcg_xp._basics.memory import empty_pools
from scalcg_xp._checkpoints import State
from scalcg_xp._distributed import ProcessGroup
from scalcg_xp._reporting import Monitor
from scalcg_xp._run.terms import Terms
from scalcg_xp._vectors import LocalLayer, Metric

_T = TypeVar("_T")


class MemoryRecovery:
    def __init__(
        self,
        group: ProcessGroup,
        layer: LocalLayer,
        monitor: Monitor,
        method: Method,
        capture: Callable[[], State | None],
    ) -> None:
        self._group, self._layer, self._monitor = group, layer, monitor
        self._capture = capture
        self._needs_its_pairs = not method.has_memory  # the paper's one pair is part of its method
        self._has_spare_attempt = True  # for a failure that leaves no pair to give up
        self.has_displaced_x = False
        self.failures = 0
        self.dropped_metric: str | None = None  # the name of the first that a failure has cost

    def attempt(self, work: Callable[[], _T]) -> _T:
        """Call `work` until it has room. The error comes through once nothing is left to free."""
        # A new attempt starts outside the handler, whose traceback holds the failed pass's arrays.
        while True:
            try:
                return work()
            except Exception as error:
                if not self._group.ran_out_of_memory(error):
                    raise
                if not self._give_up_pairs():
                    if not self._has_spare_attempt:
                        self._attach_state(error)
                        raise
                    self._has_spare_attempt = False
            empty_pools(self._layer.space.v.x)

    def _give_up_pairs(self) -> bool:
        """Returns whether fewer are allowed from now on."""
        layer, pairs, it = self._layer, self._layer.space.v.pairs, self._monitor.it
        claimed = 0 if self._needs_its_pairs else max(self._group.gather(pairs.claimed))
        limit = claimed // 2 if claimed else pairs.limit
        intact = layer.space.drop_failed() and self._group.fails_at_once
        name, had_learned = layer.metric.name, layer.metric.has_learned
        layer.give_up_pairs(limit, intact)
        self.failures += 1
        if had_learned and not layer.metric.has_learned:
            self.dropped_metric = self.dropped_metric or name
        if it:
            it.forget_pairs()
            it.most_pairs = min(it.most_pairs, limit)
            it.displaced |= not intact
            self.has_displaced_x |= not intact
        return claimed > 0

    def _attach_state(self, error: Exception) -> None:
        if state := self._capture():
            vars(error)["state"] = state
            error.add_note(
                f"Memory ran out after {state.nit} iterations, with no pair left to give up. Free "
                "some, then go on with minimize(..., state=error.state), or keep the run with "
                "error.state.save(path)."
            )


def shortage(terms: Terms, recovery: MemoryRecovery, metric: Metric, most_pairs: int) -> str:
    """What a lack of memory has cost the run, for its message. It is empty if nothing."""
    losses = []
    limit = metric.space.v.pairs.limit
    if limit < terms.pairs_wanted and (recovery.failures or most_pairs >= limit):
        losses.append(f"kept at most {limit} of its {terms.pairs_wanted} pairs")
    if recovery.dropped_metric:
        losses.append(f"dropped its {recovery.dropped_metric} metric")
    if recovery.failures and metric.is_learned:
        losses.append("fitted no metric after the failed allocation")
    if metric.lacked_room:
        losses.append(f"had no room to fit the {' or '.join(sorted(metric.lacked_room))} metric")
    if terms.lacks_metric:
        losses.append("had no room for a learned metric")
    if not losses:
        return ""
    *others, last = losses
    listed = f"{', '.join(others)} and {last}" if others else last
    return f" Memory was short, so the run {listed}."
