"""Gradients from torch's and JAX's automatic differentiation."""

import warnings
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, TypeAlias

from scalcg_xp._basics.arrays import Array

_Function: TypeAlias = Callable[[Array], tuple[Any, Any]]  # to f and aux
_ValueAndGradient: TypeAlias = Callable[
    [Array], tuple[Any, Any, Array]
]  # to f, aux and the gradient

_CUT_GRAPH = (
    "fun writes x into other tensors, as vector_to_parameters does. That cuts the graph, so "
    "torch's gradient misses whatever they add to f. Use torch.func.functional_call, or return "
    "the gradient yourself with jac=True."
)


class _Torch:
    def __init__(self, function: _Function) -> None:
        self._function = function
        self._calls = 0
        self._watched: list[tuple[Array, float]] = []  # the graph's other leaves, at the first call

    def __call__(self, x: Array) -> tuple[Any, Any, Array]:
        import torch

        with torch.inference_mode(False), torch.enable_grad():
            leaf = (x.clone() if x.is_inference() else x.detach()).requires_grad_()
            # torch lets nobody write to a leaf, and the objective may want to.
            given = leaf.clone()
            (f, aux), gradient = self._function(given), None
            if getattr(f, "requires_grad", False):
                if self._calls < 2:
                    self._check_graph(f, leaf, given)
                (gradient,) = torch.autograd.grad(f, leaf, allow_unused=True)
        if gradient is None:
            raise TypeError(
                "torch cannot differentiate fun: its value is not connected to x. Compute it "
                "from x in torch operations, without .item(), .detach() or NumPy, or pass jac=."
            )
        return f, aux, gradient.resolve_conj().to_dense()

    def _check_graph(self, f: Array, leaf: Array, given: Array) -> None:
        import torch

        others = [
            t for t in _leaves(f) if t is not leaf and t.layout is torch.strided and t.numel()
        ]
        if given.untyped_storage().data_ptr() in [t.untyped_storage().data_ptr() for t in others]:
            raise TypeError(_CUT_GRAPH)
        self._calls += 1
        if self._calls == 1:
            self._watched = [(t, _fingerprint(t)) for t in others]
            return
        watched, self._watched = self._watched, []
        if any(_fingerprint(t) != before for t, before in watched):
            warnings.warn(f"It seems that {_CUT_GRAPH}", RuntimeWarning, stacklevel=2)


def _fingerprint(tensor: Array) -> float:
    return float(tensor.detach().abs().nansum())


def _leaves(f: Array) -> list[Array]:
    seen, waiting = set(), [f.grad_fn]
    while waiting:
        node = waiting.pop()
        if node is not None and node not in seen:
            seen.add(node)
            waiting += [parent for parent, _ in node.next_functions]
    return [node.variable for node in seen if hasattr(node, "variable")]


def _jax(function: _Function) -> _ValueAndGradient:
    import jax

    differentiated = jax.value_and_grad(function, has_aux=True)

    def value_and_gradient(x: Array) -> tuple[Any, Any, Array]:
        # JAX differentiates along explicit axes only while their mesh is current.
        mesh = getattr(x.sharding, "mesh", None)
        with jax.set_mesh(mesh) if mesh and mesh.explicit_axes else nullcontext():
            (f, aux), gradient = differentiated(x)
        # JAX's complex gradient is the conjugate of the direction of steepest ascent.
        return f, aux, gradient.conj() if x.dtype.kind == "c" else gradient

    return value_and_gradient


AUTODIFF: dict[str, Callable[[_Function], _ValueAndGradient]] = {"torch": _Torch, "jax": _jax}
