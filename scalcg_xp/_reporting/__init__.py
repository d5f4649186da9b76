"""What the caller sees of a run, while it lasts and at its end."""

from scalcg_xp._reporting.monitor import Monitor
from scalcg_xp._reporting.observers import wants_result
from scalcg_xp._reporting.result import Backend, IntermediateResult, Result
from scalcg_xp._reporting.summary import summarize

__all__ = ["Backend", "IntermediateResult", "Monitor", "Result", "summarize", "wants_result"]
