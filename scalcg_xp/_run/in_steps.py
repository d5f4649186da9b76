"""A run that stays alive between calls, for an optimizer that is driven step by step."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import NamedTuple, TypeVar

from scalcg_xp._algorithm import Termination
from scalcg_xp._basics.arrays import Array
from scalcg_xp._checkpoints import State
from scalcg_xp._distributed import ProcessGroup
from scalcg_xp._input import Settings, complete
from scalcg_xp._run.run import Run
from scalcg_xp._vectors import Leaf

_T = TypeVar("_T")


class StepResult(NamedTuple):
    x: Array
    gradient: Array
    iterations: int
    termination: Termination


class RunInSteps(Run):
    """Only the limits, the tolerance and x may change from one step to the next."""

    _is_watched = True

    def __init__(self, settings: Settings, group: ProcessGroup, leaves: Sequence[Leaf]) -> None:
        complete(settings, [])
        with ExitStack() as cleanup:
            super().__init__(settings, group, cleanup, leaves)
            # It seldom reaches a verdict, and each new objective moves its base.
            self._method = replace(self._method, first_audit=2)
            self.start()
        settings.x0 = settings.state = settings.bounds = settings.graph = None  # it has copies

    @contextmanager
    def _scope(self) -> Iterator[None]:
        with ExitStack() as cleanup:
            cleanup.enter_context(self._variables.scope())
            self._enter_kernels(cleanup)
            yield

    @property
    def can_go_on(self) -> bool:
        return self._monitor.it is not None and self._layer.space.intact

    @property
    def latest_f(self) -> float:
        """Of the last finished evaluation, as all processes have agreed on it."""
        return self._monitor.latest_f

    @latest_f.setter
    def latest_f(self, f: float) -> None:
        self._monitor.latest_f = f

    @property
    def is_evaluating_x(self) -> bool:
        """For the objective to ask: whether it is called at x itself."""
        return self._layer.space.v.trial_step == 0

    @property
    def direction(self) -> Array:
        """That of the next step, on the run's own array."""
        return self._layer.space.borrow("d")

    def is_at(self, x: Array) -> bool:
        return bool((self._layer.space.borrow("x") == x).all())

    def move_to(self, x: Array) -> None:
        """Go on from this point, or on another objective, with the pairs and the metric."""
        with self._scope():
            self._layer.move_to(x)
        if self._monitor.it:
            self._monitor.it.displace()

    def with_room(self, work: Callable[[], _T]) -> _T:
        """If memory runs out in `work`, the run frees some and it is called again."""
        return self._recovery.attempt(work)

    def step(
        self, iterations: float, evaluations: float, gtol: float, max_step: float | None = None
    ) -> StepResult:
        """A `max_step` replaces the one that the run has."""
        if max_step:
            self._terms = self._terms._replace(
                method=replace(self._terms.method, max_step=max_step)
            )
        it, objective, recovery = self._monitor.it, self._objective, self._recovery
        before, objective.maxfev = it.nit if it else 0, objective.nfev + evaluations
        tolerances = replace(self._terms.tolerances, maxiter=before + iterations, gtol=gtol)
        self._terms, self._group.stop = self._terms._replace(tolerances=tolerances), None
        recovery.has_displaced_x = False

        def descend() -> StepResult:
            termination = self._descend()
            x, gradient = self._layer.solution(termination.at_trial)
            return StepResult(x, gradient, termination.it.nit - before, termination)

        with self._scope():
            return recovery.attempt(descend)

    def message(self, step: StepResult) -> str:
        return str(self._summary(step.termination)["message"])

    def state(self) -> State | None:
        """On the run's own arrays, and so valid only until its next step."""
        with self._scope():
            return self._capture()
