"""Variables in nested containers."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optree
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

from scalcg_xp import Bounds, check_gradient, minimize
from scalcg_xp._basics.arrays import to_host
from tests.objectives import run_script


class Layer(NamedTuple):
    weight: object
    bias: object


def tree_of(array, values=(1.0, 2.0, 3.0, 4.0)):
    a, b, c, d = values
    return {
        "z": [array(np.full((2, 3), a)), (array(np.full(4, b)),)],
        "layer": Layer(array(np.full((1, 2), c)), array(np.array(d))),
    }


def leaves(tree):
    return optree.tree_leaves(tree)


def distance(xp, target):
    def objective(x):
        gaps = optree.tree_map(lambda a, b: a - b, x, target)
        return sum(xp.sum(xp.cosh(gap)) for gap in leaves(gaps)), optree.tree_map(xp.sinh, gaps)

    return objective


def assert_close(tree, expected, atol=1e-3):
    assert optree.tree_structure(tree) == optree.tree_structure(expected)
    for own, theirs in zip(leaves(tree), leaves(expected), strict=True):
        assert (type(own), own.shape, own.dtype) == (type(theirs), theirs.shape, theirs.dtype)
        assert_allclose(to_host(own), to_host(theirs), atol=atol)


def test_everything_sees_the_structure_on_every_backend(site):
    target, x0, seen = tree_of(site.array), tree_of(site.array, [0.0] * 4), []
    objective = distance(site.xp, target)

    def precond(v):
        seen.append(v)
        return optree.tree_map(lambda leaf: leaf / 2, v)

    result = site.minimize(objective, x0, callback=seen.append, precond=precond)
    assert_close(result.x, target)
    assert_close(result.jac, x0)
    assert list(result.x) == ["z", "layer"]
    assert {optree.tree_structure(tree) for tree in seen} == {optree.tree_structure(x0)}
    assert check_gradient(objective, x0)
    separate = site.minimize(lambda x: objective(x)[0], x0, jac=lambda x: objective(x)[1])
    assert_close(separate.x, target)
    assert_close(site.minimize(lambda x: objective(x)[0], x0, jac=None).x, target, atol=1e-2)


def test_bounds_and_scales_by_leaf_or_by_branch(site):
    target, x0 = tree_of(site.array), tree_of(site.array, [0.0] * 4)
    upper = {"z": [0.5, (None,)], "layer": Layer(site.array([2.5, 2.5]), 9)}
    result = site.minimize(
        distance(site.xp, target),
        x0,
        bounds=Bounds({"z": 0, "layer": None}, upper),
        x_scale={"z": 2.0, "layer": Layer(1.0, 3.0)},
    )
    assert_close(result.x, tree_of(site.array, [0.5, 2, 2.5, 4]))


@pytest.mark.parametrize("xp", [np, torch])
def test_the_leaves_are_views_of_one_vector(xp):
    def objective(x):
        first, second = (np.asarray(leaf).ctypes.data for leaf in (x["a"], x["b"]))
        assert second - first == 6 * 8
        return 0.0, x

    zeros = {"b": xp.asarray(np.zeros(2)), "a": xp.asarray(np.zeros((2, 3)))}
    assert minimize(objective, zeros, jac=True).success


@pytest.mark.parametrize("xp", [torch, jnp])
def test_a_list_of_torch_or_jax_arrays_is_a_tree_with_autodiff(xp):
    result = minimize(lambda x: ((x[0] - 1) ** 2 + (x[1] - 2) ** 2).sum(), [xp.zeros(3)] * 2)
    assert (type(result.x), result.nfev) == (list, result.njev)
    assert_allclose(to_host(result.x[1]), 2, atol=1e-3)


def test_what_was_one_array_still_is():
    for x0 in ([1, 2.0], [np.ones(2), np.ones(2)], ([1.0], np.ones(1)), Layer(1.0, 2.0)):
        assert type(minimize(lambda x: np.sum(x * x), x0).x) is np.ndarray
    assert type(minimize(lambda x: x[0] @ x[0] + x[1] @ x[1], [np.ones(2), np.ones(3)]).x) is list


def test_a_registered_pytree_with_static_and_empty_parts():
    @jax.tree_util.register_dataclass
    @dataclasses.dataclass
    class Model:
        weight: object
        unused: object
        name: str = dataclasses.field(metadata={"static": True})

    result = minimize(
        jax.jit(lambda m: jnp.sum((m.weight - 2) ** 2)), Model(jnp.zeros(3), None, "m")
    )
    assert (result.x.name, result.x.unused) == ("m", None)
    assert_allclose(result.x.weight, 2, atol=1e-6)


@pytest.mark.parametrize("xp", [np, torch, jnp])
def test_complex_leaves_floats_and_mixed_precision(xp):
    x0 = {"z": xp.asarray(np.zeros(2, "complex64")), "r": xp.asarray(np.zeros(1)), "s": 0.0}
    result = minimize(
        lambda x: (abs(x["z"] - 1j) ** 2 + (x["r"] - 2) ** 2).sum() + (x["s"] - 3) ** 2, x0
    )
    for name, value in (("z", 1j), ("r", 2), ("s", 3)):
        assert_allclose(to_host(result.x[name]), value, atol=1e-6)


def test_checkpoints(tmp_path):
    objective, x0 = distance(np, tree_of(np.asarray)), tree_of(np.asarray, [0.0] * 4)
    minimize(objective, x0, jac=True, maxiter=3, checkpoint=tmp_path / "run.npz")
    reordered = dict(reversed(x0.items()))
    resumed = minimize(objective, reordered, jac=True, checkpoint=tmp_path / "run.npz")
    assert_array_equal(resumed.x["z"][0], minimize(objective, x0, jac=True).x["z"][0])
    with pytest.raises(ValueError, match=r"\['layer'\].bias \(\) where x0 has \['all'\]"):
        minimize(objective, {"all": np.zeros(13)}, jac=True, state=tmp_path / "run.npz")


ONES = {"a": np.ones(2), "b": [np.ones(3)]}


@pytest.mark.parametrize(
    ("keywords", "kind", "message"),
    [
        ({"x0": {"a": np.ones(2), "b": [torch.ones(2)]}}, TypeError, r"\['b'\]\[0\] is a torch"),
        ({"x0": [torch.ones(2), torch.ones(2, device="meta")]}, TypeError, r"x0\[1\] is.*on meta"),
        ({"x0": {"step": np.arange(2), "b": 1}}, ValueError, "only floating-point leaves"),
        ({"x0": {"a": np.array([np.nan])}}, ValueError, r"\['a'\] holds NaN"),
        ({"x0": {"a": np.ones(2, "float16")}}, TypeError, "pass dtype="),
        ({"x0": {}}, ValueError, "x0 is empty"),
        ({"fun": lambda x: (0, {"a": x["a"]})}, ValueError, r"lacks the leaf \['b'\]\[0\]"),
        ({"fun": lambda x: (0, x | {"c": 1})}, ValueError, r"has a leaf \['c'\]"),
        ({"fun": lambda x: (0, np.ones(5))}, ValueError, r"lacks the leaf \['a'\]"),
        ({"fun": lambda x: (0, x | {"a": np.ones(3)})}, ValueError, r"at \['a'\] has shape \(3,\)"),
        ({"x_scale": {"a": 1}}, ValueError, r"x_scale lacks the leaf \['b'\]"),
        (
            {"bounds": Bounds({"a": 0, "b": 2}, 1)},
            ValueError,
            r"x\['b'\]\[0\]\[0\] are \(2.0, 1.0\)",
        ),
    ],
)
def test_errors_name_the_leaf(keywords, kind, message):
    with pytest.raises(kind, match=message):
        minimize(**{"fun": lambda x: (0, x), "x0": ONES, "jac": True} | keywords)


@pytest.mark.parametrize("library", ["torch", "jax.numpy", "numpy"])
def test_without_optree(library):
    run_script(
        f"""
        import collections, sys
        sys.modules["optree"] = None
        import {library} as xp
        from scalcg_xp import minimize
        Pair = collections.namedtuple("Pair", "w name")
        x0 = dict(b=(Pair(xp.zeros(3), "net"), None), a=[xp.zeros(2), xp.zeros(1)])

        def loss(x):
            return ((x["a"][0] - 1) ** 2).sum() + ((x["b"][0].w - 2) ** 2).sum()

        x = minimize(loss, x0).x
        assert abs(x["a"][0] - 1).max() < 1e-3 and abs(x["b"][0].w - 2).max() < 1e-3
        assert (x["b"][0].name, x["b"][1], type(x["b"]), type(x["a"])) == ("net", None, tuple, list)
        """
    )


@pytest.mark.parametrize("x0", [jnp.zeros(3), {"a": jnp.zeros(3)}, np.zeros(3)])
def test_under_jit_a_concrete_start_gets_our_message(x0):
    def solved(target):
        return minimize(lambda x: jnp.sum((jax.tree.leaves(x)[0] - target) ** 2), x0).x

    with pytest.raises(TypeError, match="jit the objective alone"):
        jax.jit(solved)(1.0)


def test_the_result_is_detached_from_what_the_loss_depends_on():
    target = torch.ones(3, requires_grad=True)
    result = minimize(lambda x: ((x - target) ** 2).sum(), torch.zeros(3, requires_grad=True))
    assert not result.x.requires_grad
    assert target.grad is None


@pytest.mark.parametrize("xp", [np, torch, jnp], ids=["differences", "torch", "jax"])
def test_other_leaves_are_carried_along(xp):
    others = {"count": xp.asarray([3, 4]), "step": 7, "name": "net", "square": xp.square}

    def loss(p):
        assert all(p[name] is leaf for name, leaf in others.items())
        return p["square"](p["w"] - p["count"]).sum()

    result = minimize(loss, {"w": xp.zeros(2), **others}, bounds=Bounds(upper=3.5))
    np.testing.assert_allclose(result.x["w"], [3, 3.5], atol=1e-3)
    assert all(result.x[name] is leaf for name, leaf in others.items())


@pytest.mark.parametrize("slope_of_others", [None, "as in x"])
def test_a_model_with_a_function_and_settings_among_its_fields(slope_of_others):
    @jax.tree_util.register_dataclass
    @dataclasses.dataclass
    class Layer:
        weight: object
        activation: object
        rate: float

    def loss(m):
        residual = m.activation(m.weight) - m.rate
        others = (None, None) if slope_of_others is None else (m.activation, m.rate)
        return residual @ residual, Layer(2 * residual * jnp.exp(m.weight), *others)

    result = minimize(loss, Layer(jnp.zeros(2), jnp.exp, 0.5), jac=True)
    assert (result.x.activation, result.x.rate) == (jnp.exp, 0.5)
    np.testing.assert_allclose(result.x.weight, np.log(0.5), atol=1e-5)
