"""What the caller sees of a run, while it lasts and at its end."""

from scalcg_xp._watching.conclusion import conclude
from scalcg_xp._watching.observers import wants_result
from scalcg_xp._watching.result import Backend, IntermediateResult, Result
from scalcg_xp._watching.supervisor import Supervisor

__all__ = ["Backend", "IntermediateResult", "Result", "Supervisor", "conclude", "wants_result"]
