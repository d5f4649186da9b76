"""Checking that all ranks start alike. Ranks that took different decisions would deadlock."""

from collections.abc import Mapping
from dataclasses import replace

from scalcg_xp._algorithm import Iterate, LimitedMemory
from scalcg_xp._distributed.group import ProcessGroup


def require_same_terms(group: ProcessGroup, terms: Mapping[str, object]) -> None:
    first, *others = group.gather(terms)
    for rank, theirs in enumerate(others, start=1):
        for subject, value in first.items():
            if theirs[subject] != value:
                raise ValueError(f"rank {rank} and rank 0 differ in {subject}: pass all the same.")


def require_same_iteration(group: ProcessGroup, resumed: Iterate | None, nfev: int) -> None:
    # repr tells every two floats apart, and makes NaN equal to itself.
    positions = group.gather(
        resumed and (resumed.nit, nfev, repr(replace(resumed, memory=LimitedMemory())))
    )
    if len(set(positions)) > 1:
        found = ", ".join(
            f"rank {rank} " + (f"at iteration {position[0]}" if position else "missing")
            for rank, position in enumerate(positions)
        )
        raise ValueError(
            f"The checkpoints are not from one iteration of one run ({found}). They were left "
            "as they are: restore a matching set, or delete them all."
        )
