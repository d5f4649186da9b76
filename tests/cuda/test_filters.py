"""The grid's filter through one real FFT on CuPy, against the portable transforms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from scalcg_xp._metrics.kinds.grid.transforms import FIXED, FREE, PERIODIC, Axis, filtered, squares

CASES = [
    ((17,), {-1: FIXED}),
    ((16, 3), {-2: PERIODIC}),
    ((2, 300), {-1: FREE}),
    ((16, 19), {-2: FREE, -1: FIXED}),
    ((17, 18), {-2: PERIODIC, -1: FREE}),
    ((3, 18, 17, 2), {-3: FIXED, -2: PERIODIC}),
    ((6, 5, 8), {-3: FIXED, -2: PERIODIC, -1: FREE}),
    ((5, 4, 7), {-3: PERIODIC, -2: FREE, -1: FIXED}),
]


def operands(shape, edges, dtype="float64"):
    random, axes = np.random.default_rng(0), tuple(Axis(*each) for each in edges.items())
    p = random.uniform(1, 9, [m if k in edges else 1 for k, m in enumerate(shape, -len(shape))])
    d = random.uniform(1, 2, (*shape[:-1], 1) if shape[-1] == 2 else shape)
    return random.normal(size=(2, *shape)), axes, p.astype(dtype), d.astype(dtype)


@pytest.mark.parametrize(("shape", "edges"), CASES)
def test_the_filter_and_the_squares_are_those_of_the_reference(cupy, shape, edges):
    a, axes, p, d = operands(shape, edges)
    there_a, there_p, there_d = map(cupy.asarray, (a, p, d))
    for before, after in ((0, 0), (1, 1), (1, 0)):
        found, expected = (
            filtered(
                xp, own, axes, factors, (scales if before else None, scales if after else None)
            )
            for xp, own, factors, scales in ((cupy, there_a, there_p, there_d), (np, a, p, d))
        )
        assert_allclose(found.get(), expected, atol=1e-12)
    short = tuple(k for k in range(-len(shape), 0) if k not in edges)
    expected = squares(np, a, axes, d).sum(short, keepdims=True)
    assert_allclose(squares(cupy, there_a, axes, there_d).get(), expected, atol=1e-11)


@pytest.mark.parametrize("size", [1.0, 1e-60, 1e60])
def test_a_float32_filter_takes_float64_of_any_size(cupy, size):
    a, axes, p, d = operands(*CASES[3], "float32")
    there_a, there_p, there_d = map(cupy.asarray, (size * a, p, d))
    found = filtered(cupy, there_a, axes, there_p, (there_d, there_d), size).get()
    assert found.dtype == np.float64
    assert_allclose(found / size, filtered(np, a, axes, p, (d, d)), atol=1e-4)


def test_a_product_on_two_axes_takes_7_launches_and_20_vectors(cupy, events):
    a, axes, p, d = operands((96, 100), {-2: FIXED, -1: FREE}, "float32")
    a, p, d = map(cupy.asarray, (a[0].astype("float32"), p, d))
    events.clear()
    filtered(cupy, a, axes, p, (d, d))
    assert len(events.launches) <= 7
    assert sum(events.launches.amounts) <= 20 * 4 * a.size
