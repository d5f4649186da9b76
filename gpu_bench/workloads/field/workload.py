"""What a workload from a scientific field consists of."""

from collections.abc import Callable
from typing import Any, NamedTuple

from gpu_bench.measuring.meter import Objective
from gpu_bench.peers.solvers import Solver
from scalcg_xp import Bounds


class Workload(NamedTuple):
    objective: Objective  # on flat float64 NumPy arrays, whatever it computes in
    start: Callable[[int], Any]  # x0 for a seed
    budget: int  # the most evaluations of a run
    bounds: Bounds | None = None
    own_optimizer: Solver | None = None  # of the field's library, unless that is L-BFGS-B
    precond: Callable[[Any], Any] | None = None  # one that its field would use
    starts: int = 3
    shape: tuple[int, ...] | None = None  # in which its field holds x
    graph: Any = None  # the edges or cells that join the rows of that shape


def from_torch(loss: Callable[[Any], Any], shape: tuple[int, ...]) -> Objective:
    """The loss is computed in float32, as its field does."""
    import torch

    def objective(x: Any) -> tuple[float, Any]:
        leaf = torch.tensor(x.reshape(shape), dtype=torch.float32, requires_grad=True)
        (gradient,) = torch.autograd.grad(value := loss(leaf), leaf)
        return value.item(), gradient.double().numpy().ravel()

    return objective


def from_jax(loss: Callable[[Any], Any]) -> Objective:
    """The loss is compiled, and computed in float64."""
    import jax
    import numpy as np

    jax.config.update("jax_enable_x64", True)
    compiled = jax.jit(jax.value_and_grad(loss))

    def objective(x: Any) -> tuple[float, Any]:
        f, g = compiled(x)
        return float(f), np.array(g)

    return objective
