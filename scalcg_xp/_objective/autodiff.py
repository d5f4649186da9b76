"""Gradients from torch's and JAX's automatic differentiation."""

from collections.abc import Callable
from typing import Any, TypeAlias

from scalcg_xp._arrays import Array

_Function: TypeAlias = Callable[[Array], Any]
_ValueAndGradient: TypeAlias = Callable[[Array], tuple[Any, Array]]


def _torch(function: _Function) -> _ValueAndGradient:
    import torch

    def value_and_gradient(x: Array) -> tuple[Any, Array]:
        with torch.inference_mode(False), torch.enable_grad():
            leaf = (x.clone() if x.is_inference() else x.detach()).requires_grad_()
            # torch lets nobody write to a leaf, and the objective may want to.
            f = function(leaf.clone())
            gradient = None
            if getattr(f, "requires_grad", False):
                (gradient,) = torch.autograd.grad(f, leaf, allow_unused=True)
        if gradient is None:
            raise TypeError(
                "torch cannot differentiate fun: its value is not connected to x. Compute it "
                "from x in torch operations, without .item(), .detach() or NumPy, or pass jac=."
            )
        return f, gradient.resolve_conj()

    return value_and_gradient


def _jax(function: _Function) -> _ValueAndGradient:
    import jax

    differentiated = jax.value_and_grad(function)

    def value_and_gradient(x: Array) -> tuple[Any, Array]:
        f, gradient = differentiated(x)
        # JAX's complex gradient is the conjugate of the direction of steepest ascent.
        return f, gradient.conj() if x.dtype.kind == "c" else gradient

    return value_and_gradient


AUTODIFF: dict[str, Callable[[_Function], _ValueAndGradient]] = {"torch": _torch, "jax": _jax}
