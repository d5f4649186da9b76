"""Calling a torch closure for a loss and fresh gradients. Importing this imports torch."""

from collections.abc import Callable
from typing import Any

import torch

from scalcg_xp._basics.arrays import Array
from scalcg_xp._torch.shards import local

_NO_GRADIENT = (
    "The closure gave the optimizer's parameters no gradient. It must compute the loss from them "
    "anew and call loss.backward(), or set each .grad itself."
)
_STALE_LOSS = (
    "The closure returns the same loss although the parameters have moved. It must compute the "
    "loss anew in each call, and not return one from before the step."
)


class Closure:
    """One `step`'s calls of the caller's closure."""

    def __init__(self, closure: Callable[[], Any], parameters: list[Array]) -> None:
        if not callable(closure):
            raise TypeError(f"step needs a closure that returns the loss, not {closure!r:.60}.")
        self._closure, self._parameters = closure, parameters
        self.calls = 0
        self.is_running = False  # it stays so if the closure raises
        self._cleared: list[tuple[Array, int]] = []  # each .grad before a call, and its version

    def __call__(self) -> Any:
        # backward adds to .grad. They are zeroed in place, since a closure may write into them.
        gradients = [p.grad for p in self._parameters if p.grad is not None]
        for gradient in gradients:
            local(gradient).detach().zero_()
        if not self.calls:
            self._cleared = [
                (p.grad, 0 if p.grad is None else p.grad._version) for p in self._parameters
            ]
        torch.clear_autocast_cache()  # it holds casts of the parameters as they were
        self.calls, self.is_running = self.calls + 1, True
        with torch.enable_grad():
            loss = self._closure()
        self.is_running = False
        if loss is None:
            raise TypeError("The closure returned None: it must return the loss, after backward().")
        return loss

    def has_set(self, k: int) -> bool:
        """Whether the first call gave parameter k a gradient. One that was only zeroed has none."""
        gradient, before = self._parameters[k].grad, self._cleared[k][0]
        if gradient is None:
            return False
        return gradient is not before or bool(local(gradient).to_dense().any())

    def require_gradient(self, loss: Any) -> None:
        """After a first call whose gradient is all zero, which is seldom a true minimum."""
        touched = any(
            p.grad is not before or (before is not None and before._version != version)
            for p, (before, version) in zip(self._parameters, self._cleared, strict=True)
            if p.grad is not None
        )
        if not touched or self._has_a_slope(loss):
            raise RuntimeError(_NO_GRADIENT)

    def _has_a_slope(self, loss: Any) -> bool:
        free = [p for p in self._parameters if p.requires_grad]
        if not (getattr(loss, "requires_grad", False) and free):
            return False
        try:
            slopes = torch.autograd.grad(loss, free, allow_unused=True)
        except RuntimeError:  # backward has freed the graph
            return False
        return any(slope is not None and bool(slope.to_dense().any()) for slope in slopes)


class StaleLossCheck:
    """Notices a loss that stays the same where the first gradient says that it must change."""

    def __init__(self, x0: Array, f0: float, g0: Array) -> None:
        self._start: tuple[Array, float, Array] | None = x0, f0, g0
        self._repeats = 0

    def __call__(self, x: Array, loss: Any) -> None:
        if self._start is None:
            return
        x0, f0, g0 = self._start
        if float(loss) != f0:
            self._start = None
            return
        # One repeat may be the far side of a valley, and a small change may be rounded away.
        self._repeats += 1
        if self._repeats > 1 and abs(float((g0 * (x - x0)).sum())) > 0.1 * abs(f0) > 0:
            raise RuntimeError(_STALE_LOSS)
