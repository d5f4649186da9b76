"""torch parameters and a closure, as a flat vector. It imports torch."""

import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any

import torch

from scalcg_xp._basics.arrays import Array, has_float64
from scalcg_xp._basics.bounds import Bounds
from scalcg_xp._input import ForEachLeaf, box_for, is_one_graph, prepare
from scalcg_xp._torch.closure import Closure
from scalcg_xp._torch.overlap import refuse_shared_memory
from scalcg_xp._torch.ranks import Ranks
from scalcg_xp._torch.shards import local, local_part
from scalcg_xp._vectors import Box, Leaf


class Parameters:
    """One `step`'s view of them, on this rank. It is used with gradients switched off."""

    x0: Array
    first_loss: Any  # of the first call
    loss_at_x0: Any
    bounds: Any  # around the flat vector
    box: Box | None
    ranks: Ranks | None

    def __init__(self, parameters: list[Array], closure: Callable[[], Any], graph: Any) -> None:
        self._all, self.closure, self.graph = parameters, Closure(closure, parameters), graph
        self._numbers: list[int] = []
        self._choose(
            [k for k, p in enumerate(parameters) if p.requires_grad] or range(len(parameters))
        )

    def _choose(self, numbers: Iterable[int]) -> bool:
        """Let these parameters be the variables, and say if that is a change.

        A tied weight may be listed twice.
        """
        numbers = sorted({id(self._all[k]): k for k in sorted(numbers, reverse=True)}.values())
        if numbers == self._numbers:
            return False
        self._numbers, self.free = numbers, [self._all[k] for k in numbers]
        tensors = self._tensors()
        self._sizes = [tensor.numel() for tensor in tensors]
        self.layout = [[k, size] for k, size in zip(numbers, self._sizes, strict=True)]
        for k, p in zip(numbers, self.free, strict=True):
            if p.device != self.free[0].device:
                raise ValueError(
                    f"Parameter {k} is on {p.device}, but the first is on {self.free[0].device}. "
                    "Put them all on one device."
                )
        is_double = any(tensor.dtype == torch.float64 for tensor in tensors)
        self._dtype = torch.float64 if is_double else torch.float32
        return True

    def _tensors(self) -> list[Array]:
        return [_real(local(p)) for p in self.free]

    def start(self, bounds: Any) -> None:
        """Make the first call, inside the bounds. It shows which parameters have a gradient."""
        self._enter(bounds)
        self.first_loss, self.ranks = Ranks.of_call(self.closure, self._all)
        self.loss_at_x0 = self.first_loss
        free = (k for k, p in enumerate(self._all) if p.requires_grad or self.closure.has_set(k))
        if self._choose(free) and self.free:
            self._enter(bounds)
            if bounds is not None:
                self.loss_at_x0 = self.closure()

    def _enter(self, bounds: Any) -> None:
        """Take x0 from the parameters, and clip them."""
        self.x0, self.box = self.joined(self.free), None
        self.bounds = self._flat_bounds(bounds) if isinstance(bounds, Bounds) else bounds
        if bounds is not None:
            variables = prepare(self.x0)[0]
            if box := box_for(self.bounds, variables):
                self.x0, self.box = box.clip(variables.xp, self.x0), box
                self.write(self.x0)

    def leaves(self) -> list[Leaf]:
        """For a new run, which also checks that each has its own memory."""
        tensors = self._tensors()
        refuse_shared_memory(dict(zip(self._numbers, tensors, strict=True)))
        starts = itertools.accumulate([0, *self._sizes])
        return [
            Leaf(start, tuple(tensor.shape) or (1,), p.is_complex() and p.ndim > 0)
            for start, tensor, p in zip(starts, tensors, self.free, strict=False)
        ]

    def graphs(self) -> ForEachLeaf | None:
        """For a new run."""
        if (graph := self.graph) is None:
            return None
        is_listed = isinstance(graph, (list, tuple))
        if is_listed and len(self._all) == 1:  # the list may be of its cells or of their blocks
            is_listed = any(each is None for each in graph) or (
                len(graph) == 1 and is_one_graph(graph[0])
            )
        given = graph if is_listed else [graph]
        if len(given) != len(self._all):
            raise ValueError(
                f"graph is for {len(given)} parameters, but there are {len(self._all)}. Give a "
                "list with an array or a sparse matrix for each, or None where it has no graph."
            )
        return ForEachLeaf([(f"The graph of parameter {k}", given[k]) for k in self._numbers])

    def write(self, x: Array) -> None:
        for tensor, piece in zip(self._tensors(), x.split(self._sizes), strict=True):
            tensor.copy_(piece.view(tensor.shape))

    def split(self, x: Array) -> list[Array]:
        """In the shapes of the parameters."""
        shapes = (tensor.shape for tensor in self._tensors())
        pieces = [a.view(shape) for a, shape in zip(x.split(self._sizes), shapes, strict=True)]
        return [
            torch.complex(*a.unbind(-1)) if p.is_complex() else a
            for a, p in zip(pieces, self.free, strict=True)
        ]

    def _flat_bounds(self, bounds: Bounds) -> Bounds:
        return Bounds(self._side(bounds.lower, -math.inf), self._side(bounds.upper, math.inf))

    def _side(self, side: Any, missing: float) -> Any:
        if not isinstance(side, (list, tuple)):
            return side
        if len(side) != len(self._all):
            raise ValueError(
                f"A side of bounds has {len(side)} entries, but there are {len(self._all)} "
                "parameters. Give one for each, with None for no bound."
            )
        # In float64, so that `minimize` can round them inward.
        device = self.free[0].device if has_float64(torch, self.free[0].device) else "cpu"
        pieces = []
        for k, p in zip(self._numbers, self.free, strict=True):
            given = missing if side[k] is None else side[k]
            if isinstance(given, torch.Tensor):  # MPS cannot move and widen in one call
                given = given.to(device)
            value = local_part(torch.as_tensor(given, dtype=torch.float64, device=device), p)
            pieces.append(value.broadcast_to(_real(local(p)).shape).reshape(-1))
        return torch.cat(pieces)

    def gradient(self) -> Array:
        return self.joined(
            [torch.zeros_like(p) if p.grad is None else local(p.grad).to_dense() for p in self.free]
        )

    def joined(self, tensors: Iterable[Array]) -> Array:
        flat = [_real(local(tensor).resolve_conj()).reshape(-1) for tensor in tensors]
        return torch.cat(flat).to(self._dtype)


def _real(tensor: Array) -> Array:
    return torch.view_as_real(tensor) if tensor.is_complex() else tensor
