"""Floating-point data is never carried or unmasked in silence."""

from dataclasses import dataclass
from decimal import Decimal
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

from scalcg_xp import Bounds, Status, minimize


class Labelled:
    """As xarray's DataArray, it offers NumPy its numbers."""

    def __array__(self, dtype=None, copy=None):
        return np.zeros((2, 2))


@dataclass
class Layer:
    weight: np.ndarray


def toward_one(x):
    return np.sum((x["w"] - 1) ** 2) + (x["b"] - 2) ** 2


@pytest.mark.parametrize(
    "leaf",
    [pd.Series(np.zeros(3)), pd.DataFrame(np.zeros((3, 2))), Labelled(), Decimal("0.5")],
    ids=lambda leaf: type(leaf).__name__,
)
def test_a_leaf_that_numpy_reads_as_floats_is_a_variable(leaf):
    result = minimize(toward_one, {"w": leaf, "b": 0.0})
    assert result.success
    assert result.x["w"].shape == np.shape(leaf)
    assert_allclose(result.x["w"], 1, atol=1e-5)


@pytest.mark.parametrize(
    "leaf",
    [
        scipy.sparse.eye_array(2),
        pd.DataFrame({"name": ["a"], "value": [1.5]}),
        SimpleNamespace(layers=[np.ones(2)]),
        Layer(np.ones(2)),
        np.zeros(2, [("k", int), ("value", float)]),
    ],
    ids=lambda leaf: type(leaf).__name__,
)
def test_other_floating_point_data_is_carried_with_a_warning(leaf):
    with pytest.warns(RuntimeWarning, match=r"x0\['other'\].*stays fixed"):
        result = minimize(toward_one, {"w": np.zeros(2), "b": 0.0, "other": leaf})
    assert result.x["other"] is leaf


def test_the_message_names_a_float_that_is_taken_for_a_setting():
    class Model(NamedTuple):
        weight: np.ndarray
        rate: float
        name: str

    result = minimize(lambda m: np.sum((m.weight - m.rate) ** 2), Model(np.zeros(2), 0.5, "a"))
    assert "x0.rate" in result.message


@pytest.mark.parametrize("jac", [True, None])
@pytest.mark.parametrize("start", [2.0, 30.0, 1e3])
def test_a_masked_f_is_outside_the_domain(start, jac):
    def objective(scale):
        f = (np.ma.log(scale) + 5 + 1e-4 / (2 * scale**2)).sum() + 20 * scale[0]
        return (f, 1 / scale - 1e-4 / scale**3 + 20) if jac else f

    result = minimize(objective, np.array([start]), jac=jac)
    assert result.success
    assert 0.009 < result.x[0] < 0.01
    assert minimize(objective, np.array([-start]), jac=jac).status is Status.NOT_FINITE


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("form", [lambda g: g, list], ids=["array", "list"])
def test_a_masked_entry_of_the_gradient_is_zero(form, dtype):
    data = np.ma.masked_invalid(np.array([3, np.nan, 5, np.nan], dtype))
    result = minimize(
        lambda x: (((x - data) ** 2).sum(), form(2 * (x - data))), np.ones(4, dtype), jac=True
    )
    assert result.success
    assert_allclose(result.x, [3, 1, 5, 1], rtol=1e-5)


def test_a_masked_bound_is_no_bound():
    upper = np.ma.array([0.5, 0.5], mask=[False, True])
    pairs = np.ma.stack([-upper, upper], axis=1)
    for bounds in (Bounds(upper=upper), pairs, list(pairs)):
        result = minimize(lambda x: np.sum((x - 1) ** 2), np.zeros(2), bounds=bounds)
        assert_allclose(result.x, [0.5, 1], rtol=1e-5)


def test_a_masked_start_is_announced():
    x0 = np.ma.array([1.0, 7.0], mask=[False, True])
    with pytest.warns(RuntimeWarning, match="x0 has masked entries"):
        result = minimize(lambda x: (x[0] ** 2, [2 * x[0], 0]), x0, jac=True)
    assert_array_equal(result.x.round(6), [0, 7])
    with pytest.raises(ValueError, match="x_scale must be positive"):
        minimize(lambda x: x @ x, np.ones(2), x_scale=x0)
