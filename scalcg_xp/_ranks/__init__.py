"""The processes that share a run. Without MPI, they are a team of one."""

from scalcg_xp._ranks.agreement import require_same_iteration, require_same_terms
from scalcg_xp._ranks.mpi import Ranks
from scalcg_xp._ranks.team import Team

__all__ = ["Ranks", "Team", "require_same_iteration", "require_same_terms"]
