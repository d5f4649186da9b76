"""Numbers in the wrappings that people really bring."""

import copy
import dataclasses
from decimal import Decimal
from fractions import Fraction

import jax
import jax.experimental.sparse
import jax.numpy as jnp
import mpmath
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from numpy.testing import assert_allclose, assert_array_equal

from scalcg_xp import minimize
from tests.objectives import quadratic

ZEROS = np.zeros(5)
pytestmark = pytest.mark.filterwarnings("ignore:the matrix subclass")


@pytest.mark.parametrize(
    "wrap",
    [
        *(np.matrix, Decimal, Fraction, mpmath.mpf, jnp.asarray, torch.tensor),
        *(lambda f: pd.Series([f], index=["loss"]), lambda f: pd.DataFrame([[f]])),
        *(lambda f: [f], lambda f: (np.array([f]),), lambda f: np.array(Decimal(f))),
        lambda f: torch.tensor([[f]], requires_grad=True),
    ],
)
@pytest.mark.parametrize("jac", [None, lambda x: quadratic(x)[1]])
def test_f(wrap, jac):
    result = minimize(lambda x: wrap(quadratic(x)[0]), ZEROS, jac=jac)
    assert type(result.fun) is float
    assert_allclose(result.x, 1, atol=1e-5)


VECTORS = [
    *(list, pd.Series, lambda v: np.array(v, dtype=object)),
    *(lambda v: [mpmath.mpf(a) for a in v], lambda v: tuple(map(Decimal, v))),
]
GRADIENTS = [
    *(jnp.asarray, torch.tensor, lambda g: torch.tensor(g, requires_grad=True).float()),
    *(scipy.sparse.coo_array, lambda g: torch.tensor(g).to_sparse()),
    jax.experimental.sparse.BCOO.fromdense,
]


@pytest.mark.parametrize("xp", [np, torch, jnp])
@pytest.mark.parametrize("wrap", [*VECTORS, *GRADIENTS])
def test_gradients(wrap, xp):
    def objective(x):
        f, g = quadratic(np.asarray(x))
        return f, wrap(g)

    result = minimize(objective, xp.asarray(ZEROS), jac=True)
    assert type(result.jac) is type(xp.asarray(ZEROS))
    assert_allclose(result.x, 1, atol=1e-5)


@pytest.mark.parametrize("wrap", VECTORS)
def test_x0(wrap):
    result = minimize(quadratic, wrap(ZEROS), jac=True)
    assert (type(result.x), result.x.dtype) == (np.ndarray, np.float64)
    assert_allclose(result.x, 1, atol=1e-6)


def test_complex_objects():
    result = minimize(lambda z: abs(z[0] - 2j) ** 2, [mpmath.mpc(1, 1)], dtype="Complex128")
    assert_allclose(result.x, 2j, atol=1e-6)


def test_jaxs_value_and_grad_on_a_numpy_x0(solve):
    result = solve(jax.value_and_grad(lambda x: jnp.sum(jnp.cosh(x - 2))), ZEROS)
    assert_allclose(result.x, 2, atol=1e-6)


def test_a_sparse_gradient_from_autodiff(solve):
    def loss(table):
        rows = torch.nn.functional.embedding(torch.tensor([0, 2, 2]), table, sparse=True)
        return ((rows - 1) ** 2).sum()

    assert_allclose(solve(loss, torch.zeros(3, 2), jac=None).x[:, 0], [1, 0, 1], atol=1e-4)


def copy_into(x, parameters):
    for parameter, piece in zip(parameters, x.split([3, 1]), strict=True):
        parameter.data.copy_(piece.view_as(parameter))


@pytest.mark.parametrize(
    ("write", "noticed"),
    [
        (torch.nn.utils.vector_to_parameters, lambda: pytest.raises(TypeError, match="cuts the")),
        (copy_into, lambda: pytest.warns(RuntimeWarning, match="cuts the graph")),
    ],
)
def test_a_graph_that_is_cut_for_all_but_a_penalty(write, noticed):
    model = torch.nn.Linear(3, 1)

    def loss(x):
        write(x, model.parameters())
        return ((model(torch.eye(3)) - 5) ** 2).mean() + 1e-3 * x @ x

    with noticed():
        assert not minimize(loss, torch.full((4,), -1.0)).success


def test_the_result_is_a_dict_with_attributes(tmp_path):
    result = minimize(quadratic, ZEROS, jac=True)
    result["seconds"] = 1
    np.save(tmp_path / "r.npy", result)
    loaded = np.load(tmp_path / "r.npy", allow_pickle=True).item()
    for twin in (loaded, result.copy(), copy.deepcopy(result)):
        assert (twin.seconds, twin.pop("nit")) == (1, result.nit)
        assert_array_equal(twin.x, result.x)
        assert twin != result
        assert not hasattr(twin, "nit")
    assert isinstance(result, dict)
    assert len({result, result, loaded}) == 2
    assert vars(result)["fun"] == dataclasses.replace(result, nit=0).fun == result.fun
