"""A gradient that gains and loses zeros on its way is no other objective when a run resumes."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from scalcg_xp import Status, minimize


def soft_discs(random):
    def objective(x):
        gaps = x[:, None] - x
        distances = np.sqrt(np.sum(gaps**2, axis=2) + np.eye(len(x), dtype=x.dtype))
        overlaps = np.maximum(1 - distances, 0)
        return np.sum(overlaps**2) / 4, -np.einsum("ij,ijk->ik", overlaps / distances, gaps)

    return objective, 8 * random.random((100, 2))


def squared_hinge(random):
    design = (random.random((300, 200)) < 0.02) * random.normal(size=(300, 200))
    design *= np.sign(design @ random.normal(size=200))[:, None]

    def objective(x):
        shortfall = np.maximum(1 - design.astype(x.dtype) @ x, 0)
        return shortfall @ shortfall / 2, -shortfall @ design.astype(x.dtype)

    return objective, np.zeros(200)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("problem", [soft_discs, squared_hinge])
def test_a_run_in_pieces_is_the_unbroken_one(problem, seed, dtype):
    objective, x0 = problem(np.random.default_rng(seed))
    x0 = x0.astype(dtype)
    whole = minimize(objective, x0, jac=True, maxiter=120)
    result = minimize(objective, x0, jac=True, maxiter=0)
    while result.status is Status.MAXITER and result.nit < 120:
        limit = min(result.nit + 1 + seed, 120)
        result = minimize(objective, x0, jac=True, maxiter=limit, state=result.state)
    assert (result.status, result.nit) == (whole.status, whole.nit)
    assert_array_equal(result.x, whole.x)
