"""One call of `minimize`."""

from scalcg_xp._run.run import Run

__all__ = ["Run"]
