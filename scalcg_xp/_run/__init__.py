"""One call of `minimize`, or the steps of the torch optimizer."""

from scalcg_xp._run.in_steps import RunInSteps, StepResult
from scalcg_xp._run.run import Run

__all__ = ["Run", "RunInSteps", "StepResult"]
