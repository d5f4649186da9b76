"""The scalars that carry a run from one iteration to the next."""

import math
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

from scalcg_xp._algorithm.direction.limited_memory import LimitedMemory
from scalcg_xp._vectors import InnerProducts


class Provenance(Enum):
    """Where f and the gradient at x came from. A run ends only on an evaluated point."""

    EVALUATED = auto()
    RESUMED = auto()  # from a stored state, which may be of another objective or dtype
    SLID = auto()  # predicted by a parabola


class Pair(NamedTuple):
    """What was known at the last restart, whose s and y were `step` p and q."""

    step: float
    theta: float
    pp: float
    pq: float
    qq: float


@dataclass(slots=True)
class Iterate:
    """With the vector layer's arrays and its metric, this is all that a checkpoint needs."""

    f0: float
    gmax0: float
    free_gmax0: float
    f: float = 0.0
    gmax: float = 0.0  # in the caller's units; with bounds, of the projected gradient
    free_gmax: float = 0.0  # over the variables that no bound holds, in the units of `x_scale`
    gnorm: float = 0.0
    nit: int = 0
    nrestart: int = 0
    step_length: float = 0.0
    expected_change: float | None = None  # the left side of (26), after a Wolfe step
    displaced: bool = False  # x was moved, but not by a finished step, so f and g are void

    # The direction that the next search will follow.
    first_trial: float = 0.0
    theta: float = 1.0
    steepest: bool = True

    # What has been learned of the curvature.
    pair: Pair | None = None  # by the paper's method
    memory: LimitedMemory = field(default_factory=LimitedMemory)  # by `scalcg+`
    most_pairs: int = 0

    # Sliding. The anchor is an evaluated point to go back to.
    slides: int = 0  # slides in a row; after any, f and the gradient are estimates
    slide_error: float = 0.0  # a bound on the error of that f
    anchor_f: float = 0.0
    slide_from: int = 0  # the first iteration that may slide

    # The rounding error seen in f, and the last real progress.
    noise: float = 0.0
    best_f: float = 0.0
    best_gmax: float = 0.0
    best_nit: int = 0
    # Steps since that progress, apart from those that slid and kept conjugacy.
    idle_steps: int = 0
    # Lines since then on which the search failed or the gradient proved noisy.
    noisy_lines: int = 0

    # See audit.py. There is a base only once a learned metric has been in use.
    base_f: float | None = None
    last_audit: int = 0
    next_audit: float = 0  # inf once the matter is settled
    has_flat_directions: bool = False  # which made the run go back to its base
    # The last time that max|g| was halved.
    halved_gmax: float = math.inf
    halved_nit: int = 0
    # The latest steps that together gained next to nothing: how many, and how much.
    level_steps: int = 0
    level_gain: float = 0.0

    # The iteration at which this objective began, and the largest `free_gmax0` of those before.
    first_nit: int = 0
    earlier_gmax: float = 0.0

    # These tell newly frozen entries from the zeros of a hinge, when a run resumes: the zeros of
    # the true gradient at an x that was slid to, if known, and the most new ones to be harmless.
    zeros_at_x: int | None = None
    most_new_zeros: int = 0

    def record_best(self, f: float, gmax: float) -> None:
        self.best_f, self.best_gmax, self.best_nit = f, gmax, self.nit
        self.idle_steps = self.noisy_lines = 0

    def rebase(self, p: InnerProducts) -> None:
        """Let this evaluation take the place of that at x0."""
        self.earlier_gmax = max(self.earlier_gmax, self.free_gmax0)
        self.f0, self.gmax0, self.free_gmax0, self.noise = p.f, p.gmax, p.free_gmax, 0.0
        self.record_best(p.f, p.free_gmax)
        self.halved_gmax, self.first_nit = math.inf, self.nit
        self.level_steps, self.level_gain = 0, 0.0
        self.most_new_zeros = 0

    def displace(self) -> None:
        self.displaced, self.slides, self.slide_error = True, 0, 0.0

    def forget_pairs(self) -> None:
        self.pair, self.memory = None, LimitedMemory()

    @property
    def estimated(self) -> bool:
        return self.slides > 0

    @property
    def pairs(self) -> int:
        return 1 if self.pair else len(self.memory.order)
