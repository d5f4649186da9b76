"""torch parameters and a closure, as a flat vector and an objective. It imports torch."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch

from scalcg_xp._basics.arrays import Array, has_float64
from scalcg_xp._basics.bounds import Bounds
from scalcg_xp._input import box_for, prepare
from scalcg_xp._torch.closure import Closure, StaleLossCheck
from scalcg_xp._torch.replicas import Replicas


class Parameters:
    """One `step`'s view of them. It is used with gradients switched off."""

    x0: Array
    f0: float
    first_loss: Any
    bounds: Any  # around the flat vector
    replicas: Replicas | None

    def __init__(self, parameters: list[Array], closure: Callable[[], Any]) -> None:
        self._all, self.closure = parameters, Closure(closure, parameters)
        self._first: tuple[Any, Array] | None = None
        self._choose(
            [k for k, p in enumerate(parameters) if p.requires_grad] or range(len(parameters))
        )

    def _choose(self, numbers: Iterable[int]) -> None:
        """Let these parameters be the variables. A tied weight may be listed twice."""
        self._numbers = sorted(
            {id(self._all[k]): k for k in sorted(numbers, reverse=True)}.values()
        )
        self.free = [self._all[k] for k in self._numbers]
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

    def start(self, bounds: Any) -> None:
        """Make the first call, inside the bounds. It shows which parameters have a gradient."""
        self._enter(bounds)
        self.first_loss, self.replicas = Replicas.of_call(self.closure, self._all)
        loss, layout = self.first_loss, self.layout
        self._choose(
            k for k, p in enumerate(self._all) if p.requires_grad or self.closure.has_set(k)
        )
        if not self.free:
            return
        if self.layout != layout and self._enter(bounds):
            loss = self.closure()
        gradient = self._gradient()
        if not gradient.any():
            self.closure.require_gradient(loss)
        self._first, self.f0 = (loss, gradient), float(loss)
        self._check_loss = StaleLossCheck(self.x0, self.f0, gradient)
        if self.replicas:
            self.f0 = self.replicas.mean_loss(self.f0, gradient)

    def _enter(self, bounds: Any) -> bool:
        """Take x0 from the parameters, and clip them. Returns whether there are bounds."""
        self.x0 = self._joined(self.free)
        self.bounds = self._flat_bounds(bounds) if isinstance(bounds, Bounds) else bounds
        variables = prepare(self.x0)[0]
        if box := box_for(self.bounds, variables):
            self.x0 = box.clip(variables.xp, self.x0)
            self.write(self.x0)
        return box is not None

    def objective(self, x: Array) -> tuple[Any, Array]:
        first, self._first = self._first, None
        if first and torch.equal(x, self.x0):
            return first
        self.write(x)
        loss = self.closure()
        if not self.replicas:  # one rank's own loss may well be constant
            self._check_loss(x, loss)
        return loss, self._gradient()

    def write(self, x: Array) -> None:
        for p, piece in zip(self.free, x.split(self._sizes), strict=True):
            _real(p).copy_(piece.view(_real(p).shape))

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
            value = torch.as_tensor(given, dtype=torch.float64, device=device)
            pieces.append(value.broadcast_to(_real(p).shape).reshape(-1))
        return torch.cat(pieces)

    def _gradient(self) -> Array:
        return self._joined(
            [torch.zeros_like(p) if p.grad is None else p.grad.to_dense() for p in self.free]
        )

    def _joined(self, tensors: list[Array]) -> Array:
        return torch.cat([_real(t.resolve_conj()).reshape(-1) for t in tensors]).to(self._dtype)


def _real(tensor: Array) -> Array:
    return torch.view_as_real(tensor) if tensor.is_complex() else tensor
