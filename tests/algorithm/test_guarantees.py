"""What holds however a run ends, on seeded random problems."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from scalcg_xp import Status, minimize
from scalcg_xp._algorithm.methods import METHODS
from tests.objectives import Logged, scaled


def convex(seed, n, log_condition, softness):
    """A rotated quadratic plus a log-cosh term, with its minimum at a known point."""
    random = np.random.default_rng(seed)
    rotation = np.linalg.qr(random.normal(size=(n, n)))[0]
    hessian = rotation * np.logspace(0, log_condition, n) @ rotation.T
    centre, x0 = random.normal(size=(2, n)) * 3

    def objective(x):
        u = x - centre
        f = u @ hessian @ u / 2 + softness * np.sum(np.logaddexp(u, -u))
        return f, hessian @ u + softness * np.tanh(u)

    return objective, x0, centre


PROBLEMS = st.builds(
    convex, st.integers(0, 10**6), st.integers(1, 12), st.floats(0, 3), st.sampled_from([0, 1, 100])
)
KERNELS = st.sampled_from(["portable", "fused"])
SCALCG = st.sampled_from(["scalcg+", "scalcg"])


@settings(max_examples=150)
@given(PROBLEMS, st.integers(-30, 30), SCALCG, KERNELS)
def test_convex_problems_are_solved_at_any_scale(problem, exponent, method, kernels):
    function, x0, centre = problem
    factor, gtol = 10.0**exponent, 1e-9 if method == "scalcg+" else 1e-4
    result = minimize(
        scaled(function, factor), x0, jac=True, method=method, kernels=kernels, gtol=gtol * factor
    )
    assert result.success
    np.testing.assert_allclose(result.x, centre, atol=4 * gtol)


@settings(max_examples=500)
@given(
    problem=PROBLEMS,
    method=SCALCG | st.sampled_from(list(METHODS)),
    kernels=KERNELS,
    dtype=st.sampled_from(["float64", "float32"]),
    exponent=st.integers(-15, 15),
    offset=st.sampled_from([0, -1e3, 1e9]),
    radius=st.floats(0.1, 30),
    outside=st.sampled_from([np.nan, np.inf, -np.inf, 1e36, "gradient"]),
    maxfev=st.integers(1, 30) | st.just(300),
    maxiter=st.none() | st.integers(0, 20),
    gtol=st.sampled_from([0, 1e-8, 1e-2]),
)
def test_every_result_is_honest(
    problem, method, kernels, dtype, exponent, offset, radius, outside, maxfev, maxiter, gtol
):
    function, x0, _ = problem
    factor, x0 = 10.0**exponent, x0.astype(dtype)
    before, inside = x0.copy(), scaled(function, factor, offset * factor)

    def fenced(x):
        f, g = inside(x)
        if np.linalg.norm(x - before) <= radius:
            return f, g
        return (f, np.nan * g) if outside == "gradient" else (outside, 0 * g)

    objective = Logged(fenced)
    limits = {"maxfev": maxfev, "maxiter": maxiter, "gtol": gtol * factor}
    result = minimize(objective, x0, jac=True, method=method, kernels=kernels, **limits)
    objective.assert_honest(result)
    assert np.isfinite(result.fun)
    assert result.nfev <= maxfev
    assert maxiter is None or result.nit <= maxiter
    assert result.success == (result.status is Status.CONVERGED)
    assert not result.success or np.abs(result.jac).max() <= gtol * factor
    assert result.status not in (Status.UNBOUNDED, Status.BAD_GRADIENT)
    np.testing.assert_array_equal(x0, before)


@settings(max_examples=150)
@given(
    PROBLEMS, st.sampled_from(list(METHODS)) | SCALCG, KERNELS, st.integers(0, 12), st.booleans()
)
def test_a_run_can_be_cut_anywhere(problem, method, kernels, cut, by_evaluations):
    function, x0, _ = problem
    common = {"jac": True, "method": method, "kernels": kernels, "gtol": 1e-4}
    limit = {"maxfev": cut + 1} if by_evaluations else {"maxiter": cut}
    first = minimize(function, x0, **common, **limit)
    straight = minimize(function, x0, maxiter=15, **common)
    for _ in range(2):  # resuming does not use a state up
        resumed = minimize(function, x0, maxiter=15, state=first.state, **common)
        assert resumed.nit == straight.nit
        np.testing.assert_array_equal(resumed.x, straight.x)
        resumed.x[:] = first.x[:] = np.nan
