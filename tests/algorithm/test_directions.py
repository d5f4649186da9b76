"""Each direction against its formula, on plain vectors and dense matrices."""

import numpy as np
import pytest
from numpy.linalg import norm

from scalcg_xp import minimize, problems
from scalcg_xp._algorithm.direction import formulas, restarts, scaling
from scalcg_xp._algorithm.direction.span import Span
from scalcg_xp._algorithm.direction.step import Step
from scalcg_xp._algorithm.state import Pair
from scalcg_xp._vectors import InnerProducts
from tests.objectives import Logged


def bfgs_matrix(h, s, y):
    left = np.eye(len(s)) - np.outer(s, y) / (y @ s)
    return left @ h @ left.T + np.outer(s, s) / (y @ s)


def random_step(seed, excess=1.0):
    """A Step, and the plain vectors that it stands for."""
    random = np.random.default_rng(seed)
    g, y, d, p, q = random.normal(size=(5, 9))
    y, q = y * np.sign(y @ d), q * np.sign(q @ p)
    alpha, kept_alpha, kept_theta = random.uniform(0.1, 3, 3)
    sums = (g @ g, g @ y, g @ d, y @ y, y @ d, d @ d, g @ g, 0, 0, d @ p, d @ q)
    products = InnerProducts.of(
        np.array([0, 0, 0, 0, 0, *sums, 0, 0, 0, g @ p, y @ p, g @ q, y @ q])
    )
    s, pair = alpha * d, Pair(float(kept_alpha), float(kept_theta), p @ p, p @ q, q @ q)
    of_step = (g @ g, g @ y, g @ s, y @ y, y @ s, s @ s)
    step = Step(*of_step, float(alpha), 0.0, -2.0, 7.0, excess - 2 * alpha, 1e-14)
    preconditioner = bfgs_matrix(kept_theta * np.eye(9), kept_alpha * p, q)
    return step, np.array([g, y, d, p, q]), Span.of(step, products, pair, 1.0), preconditioner


@pytest.mark.parametrize("seed", range(25))
def test_scalcg_directions_are_dense_bfgs_updates_and_go_downhill(seed):
    step, vectors, span, preconditioner = random_step(seed)
    g, y, s = vectors[0], vectors[1], step.alpha * vectors[2]
    for rule, start in (
        (formulas.memoryless_bfgs, 0.7 * np.eye(9)),
        (formulas.preconditioned_bfgs, preconditioner),
    ):
        direction = rule(span, 0.7).coefficients @ vectors
        np.testing.assert_allclose(direction, -bfgs_matrix(start, s, y) @ g, rtol=1e-8)
        assert direction @ g <= -((g @ s) ** 2) / (y @ s) * (1 - 1e-9) < 0  # (13)


def test_anticipative_theta_where_the_curvature_is_negative():
    step, vectors, *_ = random_step(0, excess=-0.5)
    delta = scaling._DELTA_PER_F * step.f
    eta = (-step.f_change + step.alpha * step.old_slope + delta) / step.old_slope  # (22)
    shortened = step.alpha - eta
    gamma = 2 * (step.f_change - shortened * step.old_slope) / (norm(vectors[2]) * shortened) ** 2
    assert scaling.anticipative(step) == pytest.approx(1 / gamma)


def test_anticipative_theta_is_spectral_where_f_is_lost_in_rounding():
    step, *_ = random_step(0, excess=1e-15)
    assert scaling.anticipative(step) == scaling.spectral(step)


def test_the_angle_test_fires_near_a_right_angle():
    step, _, (g, _, d, *_), _ = random_step(0)
    across = d - (d @ g) / (g @ g) * g
    tilt = float(np.sqrt((across @ across) / (g @ g)))
    assert restarts.angle(step, lambda: (across - 0.9e-3 * tilt * g).cosine(g))
    assert not restarts.angle(step, lambda: (across - 1.1e-3 * tilt * g).cosine(g))


def hager_zhang(g, y, d, **_):
    beta = (y - 2 * d * (y @ y) / (d @ y)) @ g / (d @ y)
    return -g + max(beta, -1 / (norm(d) * min(0.01, norm(g - y)))) * d


FORMULAS = {
    "scg": lambda g, y, s, theta, **_: -theta * g + (theta * y - s) @ g / (y @ s) * s,
    "perry": lambda g, y, s, **_: -g + (y - s) @ g / (y @ s) * s,
    "polak-ribiere": lambda g, y, d, theta, old_theta, **_: (
        -theta * g + theta * (y @ g) / (old_theta * norm(g - y) ** 2) * d
    ),
    "fletcher-reeves": lambda g, y, d, theta, old_theta, **_: (
        -theta * g + theta * (g @ g) / (old_theta * norm(g - y) ** 2) * d
    ),
    "hestenes-stiefel": lambda g, y, s, theta, **_: -theta * g + theta * (g @ y) / (y @ s) * s,
    "hager-zhang": hager_zhang,
    "scalcg": lambda g, y, s, kept, **_: -bfgs_matrix(kept, s, y) @ g,
}
WITH_THETA = ["scalcg", "scg", "polak-ribiere", "fletcher-reeves", "hestenes-stiefel"]
VARIANTS = [
    *(
        (m, t, r)
        for m in WITH_THETA
        for t in ("spectral", "anticipative")
        for r in ("powell", "angle")
    ),
    ("perry", "one", "angle"),
    ("hager-zhang", "one", "never"),
]


@pytest.mark.parametrize(("method", "theta_rule", "restart_rule"), VARIANTS)
def test_a_whole_run_follows_the_paper(method, theta_rule, restart_rule):
    """Directions, restarts, first trials and the Wolfe conditions, from the calls alone."""
    problem = problems.get("bdqrtic", 12)
    objective, accepted = Logged(problem), [0]
    result = minimize(
        objective,
        problem.x0,
        jac=True,
        method=method,
        theta=theta_rule,
        restart=restart_rule,
        maxiter=12,
        callback=lambda x: accepted.append(len(objective.calls) - 1),
    )
    x, f, g = objective.calls[0]
    d, theta, kept, length, restart_count = -g, 1.0, None, 1.0, 0
    for before, after in zip(accepted, accepted[1:], strict=False):  # noqa: RUF007
        first_trial = objective.calls[before + 1][0]
        np.testing.assert_allclose(first_trial - x, length * d / norm(d), atol=1e-6 * length)
        new_x, new_f, new_g = objective.calls[after]
        s, y, length = new_x - x, new_g - g, norm(new_x - x)
        assert new_f <= f + 1e-4 * g @ s  # (11)
        assert abs(new_g @ s) <= -0.9 * g @ s  # implies (12)
        curvatures = {"spectral": y @ s, "anticipative": 2 * (new_f - f - g @ s), "one": s @ s}
        old_theta, theta = theta, s @ s / curvatures[theta_rule]
        restart = method == "scalcg" and kept is None
        if not restart:
            d = FORMULAS[method](
                g=new_g, y=y, s=s, d=d, theta=theta, old_theta=old_theta, kept=kept
            )
            restart = {
                "powell": abs(new_g @ g) >= 0.2 * new_g @ new_g,
                "angle": d @ new_g > -1e-3 * norm(d) * norm(new_g),
                "never": False,
            }[restart_rule]
        if restart:
            kept = bfgs_matrix(theta * np.eye(12), s, y)
            d = -kept @ new_g if method == "scalcg" else -theta * new_g
        elif d @ new_g >= 0:
            d, theta, restart = -new_g, 1.0, True
        x, f, g, restart_count = new_x, new_f, new_g, restart_count + restart
    assert (result.nit, result.nrestart) == (12, restart_count)
