"""The transforms, hats and fits of the grid metric, against SciPy and closed forms."""

import numpy as np
import pytest
import scipy.fft
import scipy.fftpack
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter

from scalcg_xp import get_backend
from scalcg_xp._basics.arrays import to_host
from scalcg_xp._metrics.kinds.evidence import Steps
from scalcg_xp._metrics.kinds.grid import fit, transforms
from scalcg_xp._metrics.kinds.grid.hats import Hats
from scalcg_xp._metrics.kinds.grid.shapes import guessed_shapes
from scalcg_xp._metrics.kinds.grid.transforms import FIXED, FREE, PERIODIC, Axis, transformed
from scalcg_xp._vectors import Leaf
from tests.metrics.grids import laplacian

RANDOM = np.random.default_rng(0)


def fourier(a, axis, norm):
    """FFTPACK's order is the mean, and then each frequency's cosine and sine."""
    m = a.shape[axis]
    norms = np.sqrt(np.r_[1, np.full(m - 2, 2), 1 + m % 2] / m)
    return np.moveaxis(scipy.fftpack.rfft(np.moveaxis(a, axis, -1)) * norms, -1, axis)


@pytest.mark.parametrize("edge", [FREE, FIXED, PERIODIC])
@pytest.mark.parametrize("way", ["numpy", "numpy without scipy", "torch", "array_api_strict"])
@pytest.mark.parametrize(
    "shape", [(16,), (17, 3), (20, 101, 2), (2, 128), (701, 2), (701, 60), (800,)]
)
def test_the_transforms_are_scipys(shape, way, edge, monkeypatch):
    xp, a, axis = (
        np if "numpy" in way else get_backend(way),
        RANDOM.normal(size=shape),
        np.argmax(shape),
    )
    if "without" in way:
        monkeypatch.setattr(transforms, "_scipy", lambda: None)
    axes = (Axis(int(axis) - len(shape), edge),)
    there = transformed(xp, xp.asarray(a, copy=True), axes)
    expected = (scipy.fft.dct, scipy.fft.dst, fourier)[edge](a, axis=axis, norm="ortho")
    assert_allclose(to_host(there), expected, atol=1e-12)
    assert_allclose(to_host(transformed(xp, there, axes, back=True)), a, atol=1e-12)
    assert transformed(xp, xp.asarray(a.astype("float32")), axes).dtype == xp.float32


@pytest.mark.parametrize("first", [None, 0, 1])
@pytest.mark.parametrize("length", [16, 100, 4097, 20000])
def test_hats_add_up_to_one_and_their_two_uses_are_adjoint(length, first):
    hats = Hats(-2, length, first)
    a, knots = RANDOM.normal(size=(length, 3)), RANDOM.normal(size=(hats.knots, 3))
    assert_allclose(hats.interpolated(np, np.ones_like(knots)), 1)
    assert np.vdot(hats.sums(np, a), knots) == pytest.approx(
        np.vdot(a, hats.interpolated(np, knots))
    )


@pytest.mark.parametrize("fixed", [(True, True), (True, False), (False, False)])
def test_the_fit_finds_the_edges_and_the_inverse_of_a_laplacian(fixed):
    leaf, steps = Leaf(0, (24, 20)), []

    def times(a):
        return laplacian(a, fixed) + 1e-3 * a

    units = np.eye(leaf.size).reshape(-1, *leaf.shape)
    h = np.array([times(a).ravel() for a in units])
    for noise in np.random.default_rng(0).normal(size=(4, leaf.size)):
        s = np.linalg.solve(h, noise).reshape(leaf.shape)
        steps.append(np.array([s, times(s)]) / np.sqrt(np.vdot(s, times(s))))
    factor = fit(np, leaf, Steps.of(np, *np.stack(steps, axis=1)), None).factor
    m = np.array([factor.times(a.copy()).ravel() for a in units])
    assert [axis.edge for axis in factor.axes] == [FIXED if each else FREE for each in fixed]
    assert_allclose(m, m.T, atol=1e-12 * m.max())
    assert_allclose(factor.times(factor.times(units[7].copy()), inverse=True), units[7], atol=1e-10)
    values = np.linalg.eigvals(m @ h).real
    assert 0 < values.max() < 6 * values.min() < np.linalg.cond(h) * values.min() / 20


@pytest.mark.parametrize(
    "shape", [(60, 72), (97, 101), (2, 48, 48), (48, 40, 3), (20, 24, 30), (500, 3), (1200,)]
)
def test_a_flattened_shape_is_guessed(shape):
    widths = [3 * (m >= 16) for m in shape]
    for seed in range(3):
        s = gaussian_filter(np.random.default_rng(seed).normal(size=shape), widths, mode="wrap")
        guesses = [a.shape for a in guessed_shapes(np, Leaf(0, (s.size,)), s.ravel(), s.ravel())]
        # Channels that come first and are unrelated look like further rows.
        assert shape in guesses or (shape[0] == 2 and (96, 48) in guesses)
