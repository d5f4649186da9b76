"""When a run looks for structure, and from which steps. All processes decide together.

A *review* follows step 4, 8, 16 and so on. It screens a sample for each kind, fits those that pass
and compares them with the diagonal. Between reviews, the factors in use may only be refitted.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from scalcg_xp._basics.arrays import Array, dtype_name, on_host
from scalcg_xp._basics.memory import LEAST_N_TO_ASK_THE_HOST, free_bytes
from scalcg_xp._metrics.kinds import DIAGONAL, KINDS
from scalcg_xp._metrics.kinds.evidence import SMALL, Latest, Sample
from scalcg_xp._metrics.kinds.factor import WINDOW, Kind
from scalcg_xp._metrics.learning.choice import Change, Trial, choose
from scalcg_xp._metrics.learning.steps import Window, steps_of_pairs
from scalcg_xp._metrics.learning.structure import Part
from scalcg_xp._vectors import Leaf, MetricOptions, PairScales, Secant, Total, Workspace

# A leaf that shows one structure passes most screenings. It gets a trial of another kind only once
# the run is this many times as long as that takes.
_PATIENCE = 20
# Of a tree, only the largest leaves are screened.
_MOST_SCREENED = 3
# A fitted diagonal is tested for flat directions once it has had this many steps to settle, and
# then each time that the run is this many times as long.
_STEPS_BEFORE_TEST, _GROWTH_BETWEEN_TESTS = 12, 4


@dataclass
class _Schedule:
    next_fit: int
    next_review: int
    steps: int = 0
    wait: int = 0  # between two fits
    share: float = 1.0  # of a diagonal's misfit, that the structure left at the last review
    next_test: int = 0  # of a fitted diagonal for flat directions

    @property
    def is_review(self) -> bool:
        return self.next_fit >= self.next_review

    def is_near(self, kind: Kind | None) -> bool:
        """A window opens some steps before its fit."""
        lead = 0 if kind and kind.reads_pairs else min(WINDOW, self.next_fit // 2)
        return self.next_fit - self.steps <= lead


class Search:
    pairs: Callable[[], PairScales] = dict

    def __init__(
        self, space: Workspace, options: MetricOptions, leaves: list[Leaf], lacked_room: set[str]
    ) -> None:
        """It adds to `lacked_room` the name of each kind that it would have fitted with more."""
        self._lacked_room = lacked_room
        self._space, self._is_forced = space, options.name not in ("auto", DIAGONAL.name)
        self._screened: dict[Kind, list[Leaf]] = {}  # for each kind that may be taken
        self._entries = dict.fromkeys(KINDS, 0)
        for kind in (kind for kind in KINDS if options.name in ("auto", kind.name)):
            count, least = self._count(kind), 0 if self._is_forced else kind.least_size
            own = [leaf for leaf in leaves if leaf.size >= least and kind.suits(leaf, count)]
            # A graph's fits drop the pairs that another kind would read.
            is_barred = kind.reads_pairs if options.has_graph else kind.reads_graph
            if count >= WINDOW and (own or options.is_split) and not is_barred:
                self._screened[kind] = sorted(own, key=lambda leaf: -leaf.size)[:_MOST_SCREENED]
                self._entries[kind] = sum(map(kind.entries, own))
            elif self._is_forced:
                raise ValueError(
                    f"precond={kind.name!r} needs {kind.needs}. It must not be sharded over "
                    "devices. Reshape x0, or leave precond out."
                )
        # On a small problem the first screening would take half an iteration's time.
        is_small = space.size < SMALL // 2 and not (self._is_forced or options.is_split)
        self._first = WINDOW // 2 * options.has_graph  # the step of a fit that is taken on trust
        self._at = _Schedule(*[self._first or WINDOW * (1 + is_small)] * 2)
        self._taken: Kind | None = None  # by the latest fit that changed the metric
        self._tried: list[Kind] = []  # by the next fit
        self._window: Window | None = None
        self.is_due = False

    @property
    def is_trusting(self) -> bool:
        """Whether the next step ends the first window, after which a graph is taken on trust."""
        return self._window is not None and self._at.next_review == self._first

    @property
    def is_test_due(self) -> bool:
        return self._taken is DIAGONAL and self._at.steps >= self._at.next_test

    def put_off_test(self) -> None:
        self._at.next_test = _GROWTH_BETWEEN_TESTS * self._at.steps

    def _count(self, kind: Kind) -> int:
        """The usual number of steps in a fit."""
        return min(kind.steps, self._space.v.pairs.limit) if kind.reads_pairs else WINDOW

    def start(self, stored: Mapping[str, Any], arrays: Mapping[str, Array]) -> None:
        self._at = _Schedule(**stored["schedule"])
        if "next_test" not in stored["schedule"]:  # before format 5
            self._at.next_test = self._at.steps + _STEPS_BEFORE_TEST
        taken = None if stored["taken"] is None else KINDS[stored["taken"]]
        self._taken = taken if taken in self._screened else None
        self._tried = [KINDS[k] for k in stored["tried"] if KINDS[k] in self._screened]
        if stored["window"] and self._tried:
            self._window = Window.from_stored(self._space, stored["window"], arrays)

    def stored(self) -> tuple[dict[str, Any], dict[str, Array]]:
        window, arrays = self._window.stored() if self._window else (None, {})
        scalars = {"schedule": asdict(self._at), "window": window}
        scalars["taken"] = self._taken and KINDS.index(self._taken)
        return scalars | {"tried": [KINDS.index(kind) for kind in self._tried]}, arrays

    def doubt(self) -> None:
        """After the objective has changed, what was learned is soon reviewed."""
        at = self._at
        if self._taken and not self._window:
            at.next_review, at.share = min(at.next_review, at.steps + 2 * WINDOW**2), 1.0
            at.next_fit = min(at.next_fit, at.next_review)

    def schedule(self, taken: Kind | None) -> None:
        """Close any window. The kind that is `taken` may be fitted again before the next review."""
        at, self._taken, self._window, self._tried, self.is_due = self._at, taken, None, [], False
        if at.is_review:
            at.next_review = 2 * max(at.steps, at.next_review)
        at.next_fit = min(at.steps + at.wait, at.next_review) if taken else at.next_review

    def observe(self, secant: Secant, parts: Callable[[], list[Part]]) -> None:
        self._at.steps += 1
        if self._window:
            self.is_due = self._at.steps >= self._at.next_fit
            self._window.add(secant)
        elif self._at.is_near(self._taken):
            self.is_due, self._tried = True, [self._taken] if self._taken else []
            if self._at.is_review:
                self._tried += self._screen(secant, parts())

    def _screen(self, secant: Secant, parts: list[Part]) -> Iterator[Kind]:
        space, v = self._space, self._space.v
        latest = Latest.of(v, (secant.gmax / secant.ys, 1 / secant.gmax), v.x.dtype)
        structured = {part.leaf for part in parts if part.kind is not DIAGONAL}
        for kind, leaves in self._screened.items():
            if kind is self._taken or not self._has_pairs(kind):
                continue
            sample = Sample(latest, v.pairs, list(self.pairs()), v.shadow, self._count(kind))
            if kind is DIAGONAL or self._at.steps < _PATIENCE * kind.iterations:
                leaves = [leaf for leaf in leaves if leaf not in structured]
            if self._is_forced:
                yield kind
            elif passed := [leaf for leaf in leaves if kind.screen(space.xp, leaf, sample)]:
                structured.update(() if kind is DIAGONAL else passed)
                yield kind

    def _has_pairs(self, kind: Kind) -> bool:
        return not kind.reads_pairs or len(self.pairs()) >= max(WINDOW, self._count(kind) // 2)

    def refit(self, leading: Kind, parts: list[Part], total: Total) -> Change | None:
        """The metric to change to, if any."""
        at, self.is_due = self._at, False
        if not (self._has_pairs(leading) and (self._window or self._prepare(parts, total))):
            return None
        count, kinds = max(map(self._count, self._tried)), self._tried + [DIAGONAL] * at.is_review
        newest, taken = dict(list(self.pairs().items())[-count:]), self._taken
        steps = self._window.steps if self._window else steps_of_pairs(self._space, newest, parts)
        is_forced = self._is_forced or self.is_trusting
        trial = Trial(kinds, steps, count, at.steps, at.share, is_forced)
        change, at.share = choose(self._space.xp, leading, parts, trial, total)
        if change:
            taken, parts = None if change.parts is None else change.kind, change.parts or []
        if taken is DIAGONAL and self._taken is not DIAGONAL:
            at.next_test = max(at.next_test, at.steps + _STEPS_BEFORE_TEST)
        if taken:  # after a fit that changed nothing, it waits a little longer
            least = taken.iterations if change else at.wait + at.wait // 4
            at.wait = max(least, int(taken.wait * at.steps))
        self.schedule(taken)
        if taken and not at.is_review and at.is_near(taken):
            self._tried = [taken]
            self._prepare(parts, total)
        return change

    def _prepare(self, parts: list[Part], total: Total) -> bool:
        """Agree on the kinds to try, and open a window if they need one. Otherwise, they are ready.

        A kind is tried if it passed on any process, and every process has room for it.
        """
        passed = total(np.array([kind in self._tried for kind in KINDS], float))
        if passed.any():
            needed = [kind.vectors * self._space.size + self._entries[kind] for kind in KINDS]
            is_short = np.array(needed) > self._room()
            is_short = total(is_short.astype(float), replicas=True) > 0
            self._lacked_room.update(KINDS[k].name for k in np.flatnonzero(passed * is_short))
            passed[is_short] = 0
        self._tried = [kind for kind, flag in zip(KINDS, passed, strict=True) if flag]
        if not self._tried or (self._taken and self._taken not in self._tried):
            self.schedule(self._taken)
        elif not any(kind.reads_pairs for kind in self._tried):
            span = max((part.factor.span for part in parts if part.factor), default=1.0)
            self._window = Window(self._space, span, min(kind.steps for kind in self._tried))
        return bool(self._tried) and not self._window

    def _room(self) -> float:
        """In numbers. The pairs to come take theirs first, and the objective half of the rest."""
        x, pairs, n = self._space.v.x, self._space.v.pairs, self._space.size
        if not n or (on_host(x) and n < LEAST_N_TO_ASK_THE_HOST):
            return np.inf
        width = np.dtype(dtype_name(x.dtype)).itemsize
        return float((free_bytes(x) - pairs.bytes_to_come) / (2 * width))
