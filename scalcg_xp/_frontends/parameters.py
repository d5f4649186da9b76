"""torch parameters and a closure, as a flat vector and an objective. It imports torch."""

import math
from collections.abc import Callable
from typing import Any

import torch

from scalcg_xp._arrays import Array, has_float64
from scalcg_xp._bounds import Bounds
from scalcg_xp._input import box_for, prepare


class Parameters:
    """One `step`'s view of them. It is used with gradients switched off."""

    x0: Array
    f0: float
    first_loss: Any

    def __init__(self, parameters: list[Array], closure: Callable[[], Any]) -> None:
        self._all, self._closure = parameters, closure
        # A tied weight may be listed twice.
        numbers = {id(p): k for k, p in reversed(list(enumerate(parameters))) if p.requires_grad}
        self._numbers = sorted(numbers.values())
        self.free = [parameters[k] for k in self._numbers]
        self._sizes = [_real(p).numel() for p in self.free]
        self.layout = [[k, size] for k, size in zip(self._numbers, self._sizes, strict=True)]
        for k, p in zip(self._numbers, self.free, strict=True):
            if p.device != self.free[0].device:
                raise ValueError(
                    f"Parameter {k} is on {p.device}, but the first is on {self.free[0].device}. "
                    "Put them all on one device."
                )
        is_double = any(_real(p).dtype == torch.float64 for p in self.free)
        self._dtype = torch.float64 if is_double else torch.float32
        self._first: tuple[Any, Array] | None = None
        self.calls = 0

    def loss(self) -> Any:
        self.calls += 1
        with torch.enable_grad():
            return self._closure()

    def start(self, bounds: Any) -> Array:
        """Make the first call, inside the bounds, and return its point."""
        self.x0 = self._joined(self.free)
        variables = prepare(self.x0)[0]
        if box := box_for(bounds, variables):
            self.x0 = box.clip(variables.xp, self.x0)
            self.write(self.x0)
        self._first = self._evaluate()
        self.first_loss = self._first[0]
        self.f0 = float(self.first_loss)
        return self.x0

    def objective(self, x: Array) -> tuple[Any, Array]:
        first, self._first = self._first, None
        if first and torch.equal(x, self.x0):
            return first
        self.write(x)
        return self._evaluate()

    def write(self, x: Array) -> None:
        for p, piece in zip(self.free, x.split(self._sizes), strict=True):
            _real(p).copy_(piece.view(_real(p).shape))

    def flat_bounds(self, bounds: Bounds) -> Bounds:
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
            value = torch.as_tensor(given, dtype=torch.float64, device=device)
            pieces.append(value.broadcast_to(_real(p).shape).reshape(-1))
        return torch.cat(pieces)

    def _evaluate(self) -> tuple[Any, Array]:
        loss = self.loss()
        if loss is None:
            raise TypeError("The closure returned None: it must return the loss, after backward().")
        gradients = [
            torch.zeros_like(p) if p.grad is None else p.grad.to_dense() for p in self.free
        ]
        return loss, self._joined(gradients)

    def _joined(self, tensors: list[Array]) -> Array:
        return torch.cat([_real(t.resolve_conj()).reshape(-1) for t in tensors]).to(self._dtype)


def _real(tensor: Array) -> Array:
    return torch.view_as_real(tensor) if tensor.is_complex() else tensor
