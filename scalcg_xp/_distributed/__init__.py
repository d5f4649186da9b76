"""The processes that share a run: MPI ranks, or a single process."""

from scalcg_xp._distributed.agreement import require_same_iteration, require_same_terms
from scalcg_xp._distributed.group import ProcessGroup, SplitGroup
from scalcg_xp._distributed.mpi import MpiGroup

__all__ = ["MpiGroup", "ProcessGroup", "SplitGroup", "require_same_iteration", "require_same_terms"]
