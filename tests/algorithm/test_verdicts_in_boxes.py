"""The default verdict holds with bounds and without a gradient, in any units."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

from gpu_bench.commands.verdicts import judge, ours
from gpu_bench.workloads.bowls import BOXES, Bowl
from scalcg_xp import Bounds, minimize
from scalcg_xp._basics.arrays import to_host
from scalcg_xp.optim import SCALCG
from tests.objectives import Logged


@pytest.mark.parametrize("box", BOXES)
@pytest.mark.parametrize(("jac", "failures"), [(True, 1), (None, 2)])
def test_a_slice_of_the_sweep(jac, failures, box):
    counts, _ = judge(ours, [Bowl.draw(seed, box) for seed in range(100)], jac)
    assert counts["false success"] == 0
    assert counts["right"] >= 100 - failures


@pytest.mark.parametrize("unit", [1e-7, 1e-12, 1e9])
@pytest.mark.parametrize("start", [0, 2])
def test_a_bound_that_is_not_touched_changes_nothing(solve, unit, start):
    def objective(x):
        u = x / unit - 1
        return np.sum(u**2 + u**4), (2 * u + 4 * u**3) / unit

    result = solve(objective, [start * unit], bounds=Bounds(0))
    assert result.success, result
    assert_allclose(result.x, unit, rtol=1e-3)
    assert_array_equal(
        solve(objective, [start * unit], bounds=Bounds(-1e30)).x, solve(objective, [start * unit]).x
    )


@pytest.mark.parametrize("unit", [1e-9, 1e3, 1e7, 1e12])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_differences_find_the_size_of_a_variable_that_starts_at_zero(unit, dtype):
    result = minimize(lambda x: np.sum((x / unit - 1) ** 2), np.zeros(1, dtype))
    assert result.success, result
    assert_allclose(result.x, unit, rtol=2e-3)


@pytest.mark.parametrize("factor", [1e3, 1e-4, 1e8])
def test_differences_succeed_where_f_can_fall_only_by_its_rounding(factor):
    def value(p):
        return factor * (1 + (p[0] - 1) ** 2 + 3 * (p[1] - 2) ** 2)

    for start in np.linspace(0, 0.5, 6):
        result = minimize(value, np.full(2, start, "float32"), bounds=Bounds(-5, 5))
        assert result.success, result
        assert_allclose(result.x, [1, 2], atol=3e-3)


@pytest.mark.parametrize("sign", [1, -1])
def test_an_infinite_slope_may_hold_a_variable(site, sign):
    xp, on_bound = site.xp, site.array([1, 0, 0])

    def objective(x):
        with np.errstate(all="ignore"):
            root = xp.sqrt(xp.abs(x[0]))
            rest = (1 - on_bound) * xp.sinh(x - 1)
            return root + xp.sum(xp.cosh(x[1:] - 1)), xp.where(
                on_bound > 0, sign * 0.5 / root, rest
            )

    side = [0, -9 * sign, -9 * sign]
    result = site.minimize(
        objective, sign * on_bound, bounds=Bounds(side) if sign > 0 else Bounds(upper=side)
    )
    assert result.success, result
    assert_allclose(to_host(result.x), [0, 1, 1], atol=1e-3)
    assert to_host(result.jac)[0] == sign * np.inf


def test_an_infinite_slope_with_a_preconditioner_or_without_a_gradient():
    objective = Logged(
        lambda x: (np.sqrt(x[0]) + (x[1] - 1) ** 2, np.array([0.5 / np.sqrt(x[0]), 2 * x[1] - 2]))
    )
    for fun, keywords in (
        (objective, {"jac": True, "precond": lambda v: v / 2}),
        (lambda x: objective(x)[0], {}),
    ):
        result = minimize(fun, [1.0, 0.0], bounds=Bounds(0), **keywords)
        assert result.success, result
        assert_allclose(result.x, [0, 1], atol=1e-5)


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("lower", [1e-100, 0.7, [0.7], np.array([1e-42])])
def test_bounds_round_inward_on_jax(lower, x64):
    seen = []

    def objective(x):
        seen.append(float(x[0]))
        return x[0], jnp.ones_like(x)

    with jax.enable_x64(x64):
        result = minimize(objective, jnp.full(1, 3, "float32"), jac=True, bounds=Bounds(lower))
    assert result.success
    assert np.max(lower) <= min(seen) <= np.max(lower) * (1 + 2e-7) + 2e-38


@pytest.mark.parametrize("lower", [0.7, [0.7], [torch.tensor([0.7], dtype=torch.float64)]])
def test_bounds_round_inward_in_the_optimizer(lower):
    x, seen = torch.full((1,), 3.0, requires_grad=True), []
    optimizer = SCALCG([x], bounds=Bounds(lower))

    def closure():
        optimizer.zero_grad()
        seen.append(x.item())
        (loss := (x * x.log() + 3 * x).sum()).backward()
        return loss

    optimizer.step(closure)
    assert 0.7 <= min(seen) == x.item() < 0.7000001


@pytest.mark.parametrize("seed", range(5))
def test_differences_find_no_success_at_a_kink(seed):
    def value(x):
        return 3 * abs(x[0] - x[1]) + (x[0] - 1) ** 2 + (x[1] + 0.3) ** 2

    assert not minimize(value, np.random.default_rng(seed).normal(size=2), maxfev=3000).success


def test_without_a_tolerance_runs_end_soon_after_the_precision_limit():
    late = []
    for seed in (165, *range(80)):  # in the first, x can hop between neighbouring floats
        bowl = Bowl.draw(seed, "none")
        result = minimize(objective := Logged(bowl), bowl.x0, jac=True, gtol=0)
        sizes = np.array([abs(g).max() for _, _, g in objective.calls])
        late.append(result.nfev - np.argmax(sizes <= 4 * np.nanmin(sizes)))
    assert np.percentile(late, 90) <= 30
    assert max(late) <= 60
