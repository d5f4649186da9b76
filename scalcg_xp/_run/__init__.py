"""One call of `minimize`, or the steps of the torch optimizer."""

from scalcg_xp._run.in_steps import RunInSteps, Step
from scalcg_xp._run.run import Run

__all__ = ["Run", "RunInSteps", "Step"]
