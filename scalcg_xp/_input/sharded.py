"""A JAX array on a mesh of devices, as one flat vector that is spread over the same devices.

Explicit axes ask every product how its result is to be sharded, so the solver works on the same
mesh with automatic axes. The caller's code sees its own mesh and sharding throughout.
"""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, fields
from functools import cache
from typing import Any

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from scalcg_xp._basics.arrays import Array, detached, to_host
from scalcg_xp._input.variables import Variables
from scalcg_xp._vectors import Leaf


@dataclass(frozen=True)
class ShardedVariables(Variables):
    """`device` is the sharding of the flat vector."""

    sharding: Any  # the caller's
    callers_mesh: Any  # the one that was current

    @classmethod
    def of(cls, plain: Variables, sharding: Any) -> "ShardedVariables":
        given = sharding.mesh
        automatic = (AxisType.Auto,) * len(given.axis_names)
        mesh = Mesh(given.devices, given.axis_names, axis_types=automatic)
        axes = tuple(jax.tree.leaves(tuple(sharding.spec)))
        inherited = {field.name: getattr(plain, field.name) for field in fields(plain)}
        inherited["device"] = NamedSharding(mesh, PartitionSpec(axes or None))
        return cls(**inherited, sharding=sharding, callers_mesh=_current_mesh())

    @property
    def arrays(self) -> tuple[Leaf, ...]:
        """Work along an axis would gather the array."""
        return ()

    @property
    def place(self) -> str:
        return str(self.sharding)

    def scope(self) -> AbstractContextManager[Any]:
        scope: AbstractContextManager[Any] = jax.set_mesh(self.device.mesh)
        return scope

    def call(self, function: Callable[..., Any], *args: Any, **keywords: Any) -> Any:
        with jax.set_mesh(self.callers_mesh):
            return function(*args, **keywords)

    def flatten(self, array: Array) -> Array:
        return _reshapers(self)[0](self.adopt(array))

    def unflatten(self, flat: Array) -> Array:
        return jax.device_put(_reshapers(self)[1](flat), self.sharding)

    def adopt(self, array: Array) -> Array:
        spec = {(self.n,): self.device.spec, self.shape: self.sharding.spec}.get(array.shape, ())
        return jax.device_put(array, self.on_own_mesh(*spec))

    def real(self, array: Array, precision: str | None = None) -> Array:
        dtype = precision or self.precision
        if not isinstance(array, jax.Array):
            array = np.asarray(to_host(detached(array)), dtype)
        return self.adopt(array).astype(dtype)

    def spread(self, array: Array) -> Array:
        return _reshapers(self)[2](array)

    def on_own_mesh(self, *spec: Any) -> Any:
        return NamedSharding(self.device.mesh, PartitionSpec(*spec))


def _current_mesh() -> Any:
    if hasattr(jax.sharding, "get_mesh"):
        return jax.sharding.get_mesh()
    from jax._src.mesh import get_concrete_mesh  # JAX 0.7 has no public name for it

    return get_concrete_mesh()


@cache
def _reshapers(variables: ShardedVariables) -> list[Callable[[Array], Array]]:
    """`flatten`, `unflatten` and `spread`, compiled, so that no step of theirs gathers."""
    flat, shape = variables.device, variables.shape
    pieces = math.prod(shape) // flat.shard_shape((math.prod(shape),))[0]

    def by_rows(array: Array) -> Array:
        """In this layout, the reshaping is local to each device."""
        if not shape or shape[0] % pieces:
            return array
        return jax.lax.with_sharding_constraint(array, flat)

    return [
        jax.jit(lambda array: Variables.flatten(variables, by_rows(array)), out_shardings=flat),
        jax.jit(
            lambda vector: by_rows(Variables.unflatten(variables, vector)),
            out_shardings=variables.on_own_mesh(*variables.sharding.spec),
        ),
        jax.jit(lambda array: Variables.spread(variables, array), out_shardings=flat),
    ]
