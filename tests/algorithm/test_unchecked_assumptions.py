"""A success rests on nothing that f has not confirmed: no metric, stored unit or far probe."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter1d

from gpu_bench.commands.verdicts import in_traps
from gpu_bench.workloads.traps import KINDS
from scalcg_xp import Bounds, State, minimize
from tests.objectives import scaled


@pytest.fixture(params=["float64", "float32"])
def dtype(request):
    return request.param


def weighted_squares(x):
    weights = np.arange(1, x.size + 1, dtype=x.dtype)
    return np.sum(weights * (x - 1) ** 2), 2 * weights * (x - 1)


@pytest.mark.parametrize(
    "precond",
    [lambda v: v * (np.arange(6) > 1), lambda v: gaussian_filter1d(v, 8, mode="wrap", truncate=12)],
    ids=["zeroing", "blur"],
)
def test_a_singular_precond_gives_no_false_success(precond, dtype):
    for x0 in np.random.default_rng(0).normal(size=(4, 6)).astype(dtype):
        try:
            result = minimize(weighted_squares, x0, jac=True, precond=precond, maxiter=300)
        except ValueError as error:
            result = None
            message = str(error)
        if result is not None and result.success:
            assert_allclose(result.x, 1, atol=1e-2)
        else:
            assert "precond" in (message if result is None else result.message)


def test_a_singular_precond_does_not_make_a_start_solved(dtype):
    x0 = np.array([3, 3, 1 + 1e-7, 1, 1, 1], dtype)
    objective = scaled(weighted_squares, 1e-9)
    result = minimize(objective, x0, jac=True, precond=lambda v: v * (np.arange(6) > 1) + 1e-20 * v)
    assert not result.success or np.allclose(result.x, 1, atol=1e-2)


@pytest.mark.parametrize("earlier_format", [False, True])
@pytest.mark.parametrize(("first", "second"), [(None, 1e-6), (1e3, 1e-6), (1e3, None)])
def test_x_scale_may_change_on_resuming(first, second, earlier_format, dtype):
    def objective(x):
        f, g = weighted_squares(x / 1e-6)
        return 1e-4 * f, 1e-4 * g / 1e-6

    for x0 in (1e-6 * np.random.default_rng(0).uniform(30, 90, (3, 20))).astype(dtype):
        state = minimize(objective, x0, jac=True, maxiter=3, x_scale=first).state
        if earlier_format:
            stored = state.__getstate__()
            stored["record"]["scale_sample"] = None
            (state := State.__new__(State)).__setstate__(stored)
        result = minimize(objective, x0, jac=True, state=state, x_scale=second)
        assert result.success
        assert abs(result.x - 1e-6).max() < 0.02 * x0.max()


@pytest.mark.parametrize("size", [1e-12, 1e-8, 1e-5])
def test_a_start_beside_a_maximum(size, dtype):
    def objective(x):
        return np.sum((x * x - 1) ** 2), 4 * x * (x * x - 1)

    x0 = (size * np.array([1, 0.7, 1.3])).astype(dtype)
    result = minimize(scaled(objective), x0, jac=True)
    assert result.success
    assert_allclose(abs(result.x), 1, atol=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_a_factorization_from_tiny_factors(seed, dtype):
    random = np.random.default_rng(seed)
    target = (random.normal(size=(8, 2)) @ random.normal(size=(2, 8))).astype(dtype)

    def objective(x):
        error = x[0] @ x[1].T - target
        return np.sum(error**2) / 2, np.stack([error @ x[1], error.T @ x[0]])

    x0 = (1e-4 * random.normal(size=(2, 8, 2))).astype(dtype)
    result = minimize(scaled(objective), x0, jac=True)
    assert result.success
    assert result.fun < 1e-4 * np.sum(target**2)


@pytest.mark.parametrize("origin", [0, -2, "at the start"])
@pytest.mark.parametrize("distance", [0.6, 3, 4, 5])
def test_a_morse_pair_beside_a_large_constant(distance, origin, dtype):
    shift = distance if origin == "at the start" else 0

    def objective(x):
        r = x[1] - x[0] + shift
        decay = np.exp(2 - 2 * abs(r))
        slope = np.sign(r) * 4 * decay * (1 - decay)
        return (1 - decay) ** 2 - 1e5, np.array([-slope, slope])

    x0 = np.zeros(2, dtype) if shift else np.array([origin, origin + distance], dtype)
    result = minimize(objective, x0, jac=True)
    assert result.success
    assert abs(result.x[1] - result.x[0] + shift) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("centre", [5, 7, 8, 9, 11])
def test_a_well_far_from_the_start(centre, dtype):
    def objective(x):
        well = np.exp(-((x - centre) ** 2) / 2)
        return np.sum(1 - well), (x - centre) * well

    result = minimize(scaled(objective), np.zeros(1, dtype), jac=True)
    assert result.success
    assert result.x[0] == pytest.approx(centre, abs=1e-2)


@pytest.mark.parametrize("offset", [0, 1, 1e4])
def test_a_start_at_the_solution_still_ends_at_once(offset, dtype):
    objective = scaled(lambda x: (np.sum(x * x + x**4) + 1, 2 * x + 4 * x**3), offset=offset)
    for x0 in (1e-8 * np.random.default_rng(0).normal(size=(3, 5))).astype(dtype):
        result = minimize(objective, x0, jac=True)
        assert result.success
        assert result.nfev <= 7


@pytest.mark.parametrize("reach", [1e2, 1e5])
def test_steps_grow_quickly_where_f_stays_concave(reach, dtype):
    w = np.geomspace(1e-3, 1, 500).astype(dtype)
    for c in np.random.default_rng(0).normal(size=(3, 500)).astype(dtype):
        result = minimize(
            lambda x, c=c: (c @ x - np.sum(w * x * x) / 2, c - w * x),
            np.full(500, 0.5, dtype),
            jac=True,
            bounds=Bounds(-reach, reach),
        )
        assert result.success
        assert (abs(result.x) == reach).all()
        assert result.nfev <= 10


@pytest.mark.parametrize("kind", KINDS)
def test_no_false_success_in_random_traps(kind):
    false_successes, *failures, _ = in_traps(kind, 100)
    assert false_successes == 0
    assert kind == "singular precond" or sum(failures) <= 2


@pytest.mark.parametrize(
    ("m", "n", "rank", "size"),
    [(6, 5, 2, 1e-4), (4, 4, 1, 1e-3), (9, 7, 3, 1e-6), (20, 15, 4, 1e-4)],
)
def test_tiny_factors_are_no_solved_start(m, n, rank, size):
    for seed in range(100 if m == 6 else 30):
        random, dtype = np.random.default_rng(seed), "float32" if seed % 4 else "float64"
        matrix = (random.normal(size=(m, rank)) @ random.normal(size=(rank, n))).astype(dtype)

        def objective(x, matrix=matrix):
            error = x[:m] @ x[m:].T - matrix
            return np.mean(error**2), np.vstack([error @ x[m:], error.T @ x[:m]]) * 2 / (m * n)

        x0 = (size * random.normal(size=(m + n, rank))).astype(dtype)
        result = minimize(objective, x0, jac=True)
        assert (result.success, result.fun < 1e-3 * np.mean(matrix**2)) == (True, True), seed


@pytest.mark.parametrize("lower", [1e-300, 1e-100, 1e-30])
@pytest.mark.parametrize("start", [0.5, 3.0, 30.0])
def test_a_slope_that_is_steep_only_at_a_bound(start, lower, dtype):
    result = minimize(
        lambda x: (np.sum(x * np.log(x) + 3 * x), np.log(x) + 4),
        np.full(3, start, dtype),
        jac=True,
        bounds=Bounds(lower),
    )
    assert (result.success, result.nfev <= 22) == (True, True)
    assert abs(result.x - np.exp(-4)).max() < 1e-4
