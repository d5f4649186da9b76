"""The checks of test_jax.py that need four devices, and so a process of their own."""

import contextlib
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from scalcg_xp import Bounds, check_gradient, minimize
from scalcg_xp._kernels.jax import programs as jax_programs

SHAPE = (8, 12)
TARGET = np.cos(np.arange(96.0)).reshape(SHAPE)
WEIGHTS = np.logspace(0, 1.5, 96).reshape(SHAPE)


def watch_for_gathers():
    """Returns the programs seen. None of the solver's may hold a whole vector on a device."""
    seen = set()
    for name in ("trial", "move", "measure", "direction", "record", "renew"):

        def watched(*arguments, name=name, function=getattr(jax_programs, name)):  # noqa: B008
            if (key := (name, jax.tree.structure(arguments))) not in seen:
                seen.add(key)
                assert "all-gather" not in function.lower(*arguments).compile().as_text(), name
            return function(*arguments)

        setattr(jax_programs, name, watched)
    return seen


def check(sharding, shape, path, every_option):
    target, weights, x0 = (
        jax.device_put(values.reshape(shape), sharding) for values in (TARGET, WEIGHTS, 0 * TARGET)
    )

    def value(x):
        return jnp.sum(weights * jnp.cosh(x - target))

    def objective(x):
        assert x.sharding == sharding
        return value(x), weights * jnp.sinh(x - target)

    def assert_solved(result, expected=TARGET):
        assert result.success, result
        assert result.x.sharding == result.jac.sharding == sharding
        np.testing.assert_allclose(np.asarray(result.x).reshape(SHAPE), expected, atol=1e-5)
        for vector in result.state._vectors.values():
            rows = vector.size // x0.size  # of a window
            assert (
                vector.addressable_shards[0].data.size == rows * x0.addressable_shards[0].data.size
            )

    seen = []
    whole = minimize(objective, x0, jac=True, callback=lambda x: seen.append((x + target).sharding))
    assert_solved(whole)
    assert whole.npairs > 10
    assert all(own.is_equivalent_to(sharding, len(shape)) for own in seen)
    assert_solved(minimize(value, x0))
    if not every_option:
        return
    assert_solved(minimize(objective, x0, jac=True, precond=lambda v: v / weights))
    assert_solved(minimize(objective, x0, jac=True, x_scale=weights**-0.5))
    assert_solved(minimize(objective, x0, jac=True, x_scale=np.full(shape[-1], 2.0)))
    bounds = Bounds(-0.5, 0 * target + 0.25 + weights / 1e3)
    assert_solved(
        minimize(objective, x0, jac=True, bounds=bounds), TARGET.clip(-0.5, 0.25 + WEIGHTS / 1e3)
    )
    assert check_gradient(objective, x0)
    first = minimize(objective, x0, jac=True, maxiter=12, checkpoint=path)
    for state in (first.state, path):
        np.testing.assert_array_equal(minimize(objective, x0, jac=True, state=state).x, whole.x)


if __name__ == "__main__":
    # One process shares the compiled programs. Each kind of axes meets each layout, and each of
    # either meets every option.
    programs = watch_for_gathers()
    layouts = [(("a", "b"), SHAPE), ((("a", "b"),), (96,)), ((None, "b"), SHAPE)]
    for i, kind in enumerate(["explicit", "current", "automatic"]):
        types = (AxisType.Auto if kind == "automatic" else AxisType.Explicit,) * 2
        mesh = jax.make_mesh((2, 2), ("a", "b"), axis_types=types)
        with jax.set_mesh(mesh) if kind == "current" else contextlib.nullcontext():
            for k, (spec, shape) in enumerate(layouts):
                sharding = NamedSharding(mesh, PartitionSpec(*spec))
                check(sharding, shape, f"{sys.argv[1]}/{k}.npz", every_option=i == k)
    assert len(programs) > 6
