"""Kinds of fault that users of other optimizers have reported."""

import gc
import itertools

import jax.numpy as jnp
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

from scalcg_xp import State, Status
from tests.objectives import WEIGHTS, Logged, cosh_sum, quadratic, scaled

ZEROS = np.zeros(5)


@pytest.mark.parametrize(
    ("f", "g", "named"),
    [
        (np.nan, 0.0, "f is nan"),
        (np.inf, 0.0, "f is inf"),
        (-np.inf, 1.0, "f is -inf"),
        (1.0, np.nan, "gradient holds NaN"),
        (1.0, -np.inf, "gradient holds inf"),
    ],
)
def test_not_finite_at_the_start(solve, f, g, named):
    result = solve(lambda x: (f, np.array([0.0, g])), [1.0, 2.0])
    assert (result.status, result.success, result.nfev) == (Status.NOT_FINITE, False, 1)
    assert named in result.message
    assert "at x0" in result.message
    assert_array_equal(result.x, [1, 2])


@pytest.mark.parametrize("outside", [1e20, 1e300, np.inf, -np.inf, np.nan])
@pytest.mark.parametrize("unit", [1.0, 1e-4])
def test_a_flat_penalty_outside_the_domain(solve, outside, unit):
    def objective(x):
        z = x / unit
        return ((z[0] - 0.1) ** 2, 2 * (z - 0.1) / unit) if z[0] > 0 else (outside, 0 * z)

    result = solve(objective, [0.4 * unit])
    assert result.success
    assert_allclose(result.x, 0.1 * unit, rtol=1e-5)


@pytest.mark.parametrize(("rate", "start"), [(50, 0.5), (1e6, 0.5), (0.01, 1e-8), (50, 1e4)])
def test_a_first_trial_that_is_nan(solve, rate, start):
    objective = Logged(lambda x: (np.sum(rate * x - np.log(x)), rate - 1 / x))
    result = solve(objective, [start], gtol=1e-7 * rate)
    assert result.success
    assert_allclose(result.x, 1 / rate, rtol=1e-6)


def test_a_gradient_that_alone_is_nan(solve):
    result = solve(lambda x: (x[0] ** 2, 2 * x if x[0] > -0.1 else np.nan * x), [0.6])
    assert result.success


@pytest.mark.parametrize("centre", [[40.0], [1e6], [40.0, -300.0, 7.0]])
def test_a_constant_gradient_on_the_way(solve, centre):
    def huber(x):
        slope = np.clip(x - centre, -1, 1)
        return slope @ (x - centre - slope / 2), slope

    result = solve(huber, np.zeros(len(centre)))
    assert result.success
    assert_allclose(result.x, centre, atol=1e-6)


@pytest.mark.parametrize("offset", [-7.5, -100, 1e8])
def test_an_offset_in_f_does_not_matter(solve, offset):
    assert_allclose(solve(scaled(quadratic, offset=offset), ZEROS).x, 1, atol=1e-4)


@pytest.mark.parametrize("factor", [1e-12, 1e12, 1e-100, 1e100])
def test_the_scale_of_f_does_not_matter(solve, factor):
    result = solve(scaled(quadratic, factor), ZEROS, gtol=1e-6 * factor)
    assert result.success
    assert_allclose(result.x, 1, atol=1e-6)
    assert abs(result.nfev - solve(quadratic, ZEROS, gtol=1e-6).nfev) <= 1


@pytest.mark.parametrize("factor", [1e-200, 1e200])
def test_a_gradient_whose_square_is_out_of_range(solve, factor):
    result = solve(scaled(quadratic, factor), ZEROS, gtol=1e-6 * factor)
    assert result.success
    assert_allclose(result.x, 1, atol=1e-6)


@pytest.mark.parametrize("unit", [1e-12, 1e20])
def test_the_scale_of_x_is_found(solve, unit):
    def objective(x):
        f, g = quadratic(x / unit)
        return f, g / unit

    result = solve(objective, np.full(5, 3 * unit), grtol=1e-7)
    assert result.success
    assert_allclose(result.x, unit, rtol=1e-5)


@pytest.mark.parametrize("start", [2.0, -7.7, 0.30001])
def test_a_kink_returns_the_best_point(solve, start):
    objective = Logged(lambda x: (abs(x[0] - 0.3), np.sign(x - 0.3)))
    result = solve(objective, [start])
    objective.assert_honest(result)
    assert result.fun == min(f for _, f, _ in objective.calls) < 1e-9
    assert result.nfev < 400


@pytest.mark.parametrize("objective", [quadratic, cosh_sum])
def test_a_negated_gradient(solve, objective):
    result = solve(lambda x: (objective(x)[0], -objective(x)[1]), np.full(5, 0.3))
    assert (result.status, result.nit) == (Status.BAD_GRADIENT, 0)
    assert result.nfev <= 15
    assert "check_gradient" in result.message
    assert_array_equal(result.x, 0.3)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(
    "function",
    [
        lambda x: (-x.sum(), -np.ones_like(x)),
        lambda x: (-x @ x, -2 * x),
        lambda x: (-np.exp(x).sum(), -np.exp(x)),
        lambda x: (np.sum(x**3 + x), 3 * x * x + 1),
        lambda x: (x[1:] @ x[1:] - x[0], np.r_[-1, 2 * x[1:]]),
    ],
    ids=["linear", "concave", "exponential", "cubic", "valley"],
)
def test_unbounded_below(solve, function, dtype):
    objective = Logged(function)
    result = solve(objective, np.ones(5, dtype))
    objective.assert_honest(result)
    assert result.status is Status.UNBOUNDED
    assert "unbounded" in result.message
    assert result.nfev < 200


def test_trivial_sizes(solve):
    result = solve(quadratic, np.ones(5))
    assert (result.success, result.nit, result.nfev) == (True, 0, 1)
    assert_allclose(solve(lambda x: ((x - 3) ** 2, 2 * (x - 3)), [0.0]).x, [3])
    with pytest.raises(ValueError, match="x0 is empty"):
        solve(quadratic, [])


@pytest.mark.parametrize(
    ("factor", "offset"), [(1e20, 0), (1e30, 0), (1e-25, 0), (1, 1e4), (1, 1e7)]
)
def test_the_limits_of_float32(solve, factor, offset):
    objective = Logged(scaled(quadratic, factor, offset))
    result = solve(objective, np.zeros(5, np.float32), gtol=3e-4 * min(factor, 1))
    objective.assert_honest(result)
    assert result.x.dtype == np.float32
    assert result.success or "precision limit of float32" in result.message
    if result.success or solve.keywords["method"] == "scalcg+":
        assert_allclose(result.x, 1, atol=1e-3)


@pytest.mark.parametrize(
    "coarse",
    [
        lambda x: quadratic(x.astype(np.float32))[0],
        lambda x: float(np.float32(1e3) + quadratic(x.astype(np.float32))[0]),
        lambda x: float(np.float16(quadratic(x)[0])),
        lambda x: round(quadratic(x)[0], 2),
        lambda x: 1e18 + quadratic(x)[0],
    ],
    ids=["float32", "float32 as float", "float16", "rounded", "huge offset"],
)
def test_a_zero_difference_is_no_success(solve, coarse):
    result = solve(coarse, np.full(5, 3.0), jac=None)
    assert np.abs(result.x - 1).max() < 0.1 or not result.success


def test_differences_of_a_float32_objective_find_the_minimum(solve):
    result = solve(lambda x: quadratic(x.astype(np.float32))[0], np.full(5, 3.0), jac=None)
    assert_allclose(result.x, 1, atol=1e-3)


@pytest.mark.parametrize(
    "x0",
    [np.array([60000, -7], np.int32), [3, 4], (3, 4.5), 3, np.int8(100), np.array([True, False])],
)
def test_x0_becomes_floating_point_first(solve, x0):
    result = solve(lambda x: (np.sum(x * x + x), 2 * x + 1), x0)
    assert result.x.dtype == np.float64
    assert_allclose(result.x, -0.5, atol=1e-6)


@pytest.mark.parametrize("order", ["C", "F"])
def test_the_shape_is_kept(solve, order):
    target, shapes = np.arange(6.0).reshape(2, 3), set()

    def objective(x):
        shapes.add(x.shape)
        return np.sum((x - target) ** 2), np.asarray(2 * (x - target), order=order)

    x0 = np.asarray(target**2, order=order)
    result = solve(objective, x0, callback=lambda x: shapes.add(x.shape))
    assert shapes == {(2, 3)} == {result.jac.shape}
    assert_allclose(result.x, target, atol=1e-6)


def test_a_gradient_of_another_shape(solve):
    with pytest.raises(ValueError, match=r"shape \(5, 1\).*shape \(5,\)"):
        solve(lambda x: (quadratic(x)[0], quadratic(x)[1][:, None]), ZEROS)


@pytest.mark.parametrize("xp", [np, torch, jnp], ids=["differences", "torch", "jax"])
def test_complex_variables_have_one_gradient_convention(solve, xp):
    target = xp.asarray(np.array([1, 1j]))

    def distance(z):
        return (abs(z - target) ** 2).sum()

    assert_allclose(solve(distance, 0 * target, jac=None, maxiter=0).jac, [-2, -2j], atol=1e-8)
    assert_allclose(solve(distance, 0 * target, jac=None).x, [1, 1j], atol=1e-6)
    result = solve(distance, 0 * target, jac=lambda z: 2 * (z - target))
    assert_allclose(result.x, [1, 1j], atol=1e-6)


def test_a_gradient_that_is_always_in_one_buffer(solve):
    buffer = np.empty(5)

    def reusing(x):
        f, buffer[:] = cosh_sum(x)
        return f, buffer

    # The callback overwrites the buffer too.
    result = solve(reusing, np.full(5, 2.0), callback=lambda x: reusing(x + 1))
    reusing(ZEROS + 1)
    plain = solve(cosh_sum, np.full(5, 2.0))
    assert result.nfev == plain.nfev
    assert_array_equal([result.x, result.jac], [plain.x, plain.jac])


def test_x_itself_as_the_gradient(solve):
    result, plain = (
        solve(lambda x, c=c: (x @ x / 2, c(x)), WEIGHTS) for c in (np.asarray, np.copy)
    )
    assert result.nfev == plain.nfev
    assert_array_equal(result.x, plain.x)
    assert not np.shares_memory(result.x, result.jac)


@pytest.mark.parametrize("jac", [True, None, lambda x: WEIGHTS * (x - 1)])
def test_user_code_that_changes_or_keeps_x(solve, jac):
    def objective(x):
        x -= 1
        f = WEIGHTS @ x**2 / 2
        return (f, WEIGHTS * x) if jac is True else f

    kept, copies, x0 = [], [], np.zeros(5)
    result = solve(
        objective, x0, jac=jac, callback=lambda x: (kept.append(x), copies.append(x.copy()))
    )
    assert_allclose(result.x, 1, atol=1e-5)
    assert_array_equal(kept, copies)
    assert_array_equal(x0, 0)
    assert_array_equal(solve(objective, x0, jac=jac, callback=lambda x: x.fill(9)).x, result.x)


def test_intermediate_results_can_be_read_later(solve):
    results, points = [], []
    solve(
        quadratic, ZEROS, callback=lambda intermediate_result: results.append(intermediate_result)
    )
    solve(quadratic, ZEROS, callback=points.append)
    assert_array_equal([result.x for result in results], points)
    assert [result["nit"] for result in results] == list(range(1, len(points) + 1))


@pytest.mark.parametrize(("function", "start"), [(cosh_sum, 2.0), (quadratic, -3.0)])
def test_maxfev_is_a_hard_limit(solve, function, start):
    for maxfev in range(1, 16):
        objective = Logged(function)
        result = solve(objective, np.full(5, start), maxfev=maxfev)
        objective.assert_honest(result)
        assert result.nfev <= maxfev
        assert result.status in (Status.MAXFEV, Status.CONVERGED)


@pytest.mark.parametrize("function", [cosh_sum, quadratic])
def test_a_callback_can_stop_the_run(solve, function):
    calls, objective = itertools.count(1), Logged(function)

    def callback(x):
        if next(calls) == 2:
            raise StopIteration

    result = solve(objective, np.full(5, 2.0), callback=callback)
    assert (result.nit, result.status, result.success) == (2, Status.CALLBACK, False)
    objective.assert_honest(result)


def test_saving_and_loading_changes_nothing(solve, tmp_path):
    x0 = np.full(5, 2.0)
    solve(cosh_sum, x0, maxiter=3).state.save(tmp_path / "run.npz")
    resumed = solve(cosh_sum, x0, maxiter=7, state=State.load(tmp_path / "run.npz"))
    assert resumed.nit == 7
    assert_array_equal(resumed.x, solve(cosh_sum, x0, maxiter=7).x)


@pytest.mark.parametrize("jac", [True, None])
def test_no_torch_graph_is_kept(solve, jac):
    weights = torch.linspace(1, 100, 50, dtype=torch.float64, requires_grad=True)
    x0, tensors = torch.ones(50, dtype=torch.float64, requires_grad=True), []

    def objective(x):
        f = (weights * x * x).sum()
        return (f, 2 * weights * x) if jac else f

    def count_tensors(intermediate_result):
        if intermediate_result.nit in (20, 32):
            tensors.append(sum(type(item) is torch.Tensor for item in gc.get_objects()))

    result = solve(objective, x0, jac=jac, maxiter=32, gtol=0, callback=count_tensors)
    assert tensors[1] <= tensors[0] + 2
    assert not any(t.requires_grad for t in (result.x, result.jac, *result.state._vectors.values()))
    assert x0.grad is weights.grad is None


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        (1.0, "must return the pair"),
        (np.ones(2), "must return the pair"),
        ((1.0, ZEROS, 3), "3 items"),
        ((ZEROS, ZEROS), r"single real number.*shape \(5,\)"),
        ((None, ZEROS), "single real number.*None"),
        ((1j, ZEROS), "complex f"),
        ((1.0, None), "gradient must be an array.*None"),
        ((1.0, ZEROS + 1j), "gradient is complex"),
        ((1.0, torch.zeros(5, device="meta")), "on meta, but x is a numpy array.*move x"),
        (((1.0, {"aux": 2}), ZEROS), r"^(?!.*jac=True).*has_aux"),
    ],
)
def test_an_objective_that_returns_the_wrong_thing(solve, returned, message):
    with pytest.raises(TypeError, match=message):
        solve(lambda x: returned, ZEROS)


def test_a_gradient_on_another_device(solve):
    with pytest.raises(TypeError, match="on meta, but x is a torch array on cpu"):
        solve(lambda x: (1.0, torch.zeros(5, device="meta")), torch.zeros(5))


def test_constraints_are_refused(solve):
    with pytest.raises(ValueError, match="cannot honour other constraints"):
        solve(quadratic, ZEROS, constraints={"type": "eq"})


@pytest.mark.parametrize("kind", [ZeroDivisionError, KeyboardInterrupt, StopIteration, OSError])
def test_an_exception_arrives_unchanged_and_the_work_is_saved(solve, tmp_path, kind):
    error, calls, x0, points = kind("mine"), itertools.count(), np.full(5, 2.0), []

    def failing(x):
        if next(calls) == 12:
            raise error
        return cosh_sum(x)

    with pytest.raises(kind) as caught:
        solve(failing, x0, checkpoint=tmp_path / "run.npz", callback=points.append)
    assert caught.value is error
    assert State.load(tmp_path / "run.npz").nit == len(points) > 1
    assert_array_equal(
        solve(cosh_sum, x0, checkpoint=tmp_path / "run.npz").x, solve(cosh_sum, x0).x
    )
