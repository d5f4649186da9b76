"""Decompositions of small matrices, on their device where the library can."""

from typing import Any

from scalcg_xp._basics.arrays import Array, Namespace, library_name


def transposed(xp: Namespace, a: Array) -> Array:
    """Each matrix of a stack."""
    return a.T if a.ndim == 2 else xp.permute_dims(a, (*range(a.ndim - 2), a.ndim - 1, a.ndim - 2))


def cholesky_of(xp: Namespace, a: Array) -> Array:
    """The lower factor."""
    return _by(_without_waiting(xp, "cholesky"), a)


def inverse_of(xp: Namespace, a: Array) -> Array:
    return _by(_without_waiting(xp, "inv"), a)


def eigenpairs_of(xp: Namespace, a: Array) -> tuple[Array, Array]:
    values, vectors = _by(xp.linalg.eigh, a)
    return values, vectors


def _without_waiting(xp: Namespace, name: str) -> Any:
    """torch reads the device to look for a failure, unless it gets to report that in a tensor."""
    if library_name(xp) != "torch":
        return getattr(xp.linalg, name)
    import torch

    return lambda a: getattr(torch.linalg, f"{name}_ex")(a)[0]


def _by(function: Any, a: Array) -> Any:
    if getattr(getattr(a, "device", None), "type", None) != "mps":
        return function(a)
    found = function(a.cpu())  # torch has only some of them on Apple's GPUs
    return [part.to(a.device) for part in found] if isinstance(found, tuple) else found.to(a.device)
