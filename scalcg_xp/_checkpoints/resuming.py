"""Finding the state that a run starts from, and checking that it fits."""

import itertools
import os
from pathlib import Path

import numpy as np

from scalcg_xp._algorithm import RESERVED_EVALUATIONS
from scalcg_xp._basics.arrays import Array, Namespace, to_host
from scalcg_xp._basics.files import meant_file
from scalcg_xp._checkpoints.state import State
from scalcg_xp._distributed import ProcessGroup
from scalcg_xp._input import Variables
from scalcg_xp._objective import Objective

# Entries of x0 that a checkpoint keeps: enough to tell two runs apart, and small in its header.
_SAMPLE_SIZE = 32


def own_file(path: object, name: str, group: ProcessGroup) -> Path:
    """Under MPI, run.npz stands for run.rank0of2.npz, run.rank1of2.npz."""
    if not isinstance(path, (str, os.PathLike)):
        kinds = "res.state or a file's path" if name == "state" else "a file's path"
        raise TypeError(f"{name} must be {kinds}, not {type(path).__name__}.")
    file = Path(path)
    if group.size > 1:
        file = file.with_stem(f"{file.stem}.rank{group.rank}of{group.size}")
    return meant_file(file)


def sample_of(x0: Array) -> list[float]:
    stride = max(1, x0.shape[0] // _SAMPLE_SIZE)
    return [float(value) for value in to_host(x0[::stride])]


def sample_of_sizes(xp: Namespace, sizes: Array) -> list[float]:
    """The last number notices a change between the sampled entries."""
    return [*sample_of(sizes), float(xp.mean(abs(xp.log(sizes))))] if sizes.shape[0] else []


def state_to_resume(
    state: object,
    checkpoint: Path | None,
    x0_sample: list[float] | None,
    method: str,
    variables: Variables,
    group: ProcessGroup,
) -> State | None:
    """`state` if given, else what the checkpoint holds. Either must belong to this problem."""
    source = None if state is None or isinstance(state, State) else own_file(state, "state", group)
    given = State.load(source) if source else state
    if isinstance(given, State):
        _check_fit(given, str(source or "The state"), method, variables)
        if checkpoint and checkpoint != source and checkpoint.exists():
            _check_fit(State.load(checkpoint), str(checkpoint), method, variables)
        return given
    if not (checkpoint and checkpoint.exists()):
        return None
    found = State.load(checkpoint)
    _check_fit(found, str(checkpoint), method, variables)
    sample = found._header.x0_sample
    if sample and x0_sample and not np.allclose(sample, x0_sample, rtol=1e-5, atol=1e-30):
        raise ValueError(
            f"{checkpoint} holds a run from another x0. Pass it as state= to resume it anyway, "
            "or delete it or choose another path to start afresh."
        )
    return found


def _check_fit(state: State, origin: str, method: str, variables: Variables) -> None:
    header = state._header
    if header.layout and variables.layout and header.layout != variables.layout:
        pairs = itertools.zip_longest(header.layout, variables.layout, fillvalue=["no leaf", ""])
        stored, given = next(pair for pair in pairs if pair[0] != pair[1])
        raise ValueError(
            f"{origin} holds a tree with {stored[0]} {tuple(stored[1])} where x0 has {given[0]} "
            f"{tuple(given[1])}. It belongs to another problem and was left as it is."
        )
    if (header.shape, header.is_complex) != (variables.shape, variables.is_complex):
        kinds = ("real", "complex")
        raise ValueError(
            f"{origin} holds {kinds[header.is_complex]} variables of shape {header.shape}, but "
            f"x0 is {kinds[variables.is_complex]} with shape {variables.shape}. It belongs to a "
            "problem of another size and was left as it is: use another file."
        )
    if header.method != method:
        raise ValueError(
            f"{origin} holds a run of {header.method!r}, not {method!r}. Pass "
            f"method={header.method!r} to resume it, or start afresh with another file."
        )


def check_budget(objective: Objective, state: State | None) -> None:
    needed = RESERVED_EVALUATIONS if state and state._header.iterate.estimated else 1
    if objective.evaluations_left() < needed:
        calls = objective.nfev + needed * objective.calls_per_evaluation
        why = (
            f"it counts the whole run, and {objective.nfev} calls are already made"
            if state
            else f"one finite-difference gradient takes {calls} calls"
        )
        raise ValueError(f"maxfev is too small: {why}. Raise it to {calls} or more.")
