"""optax's L-BFGS with its whole iteration jitted, the objective included.

No meter can sit inside such a step, so the calls are read from the line search's own count.
"""

import math
import time
from collections.abc import Iterator
from typing import Any

from gpu_bench.measuring.meter import Objective

NAME = "optax L-BFGS"


class OptaxLbfgs:
    def __init__(self, objective: Objective, x0: Any) -> None:
        """Compiles the step, so that no timing includes that."""
        import jax
        import optax

        # It gets the same analytic gradient as every other solver.
        value = jax.custom_vjp(lambda x: objective(x)[0])
        value.defvjp(objective, lambda gradient, weight: (weight * gradient,))
        optimizer = optax.lbfgs(memory_size=10)

        def step(x: Any, state: Any) -> tuple[Any, Any]:
            f, g = optax.value_and_grad_from_state(value)(x, state=state)
            update, state = optimizer.update(g, state, x, value=f, grad=g, value_fn=value)
            return optax.apply_updates(x, update), state

        def start() -> Any:
            # Own buffers for the step to consume, in the types that it will return.
            return jax.tree.map(lambda a: a.astype(a.dtype).copy(), (x0, optimizer.init(x0)))

        self._start = start
        self._step = jax.jit(step, donate_argnums=(0, 1))
        self._read = optax.tree.get
        warming = self.iterations()
        for _ in range(2):
            next(warming)

    def iterations(self, deadline: float = math.inf) -> Iterator[tuple[float, int]]:
        """f and the number of calls so far, after each iteration."""
        (x, state), calls = self._start(), 1
        while time.monotonic() < deadline:
            x, state = self._step(x, state)
            calls += int(self._read(state, "num_linesearch_steps"))
            yield float(self._read(state, "value")), calls
