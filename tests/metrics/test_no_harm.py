"""A learned metric may change the path, but not the answer."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gpu_bench.workloads.bowls import Bowl
from gpu_bench.workloads.twins import KINDS, Twin
from scalcg_xp import Bounds, Status, minimize
from scalcg_xp._basics.arrays import to_host
from tests.metrics.grids import laplacian, membrane, on_site


@pytest.mark.parametrize("kind", KINDS)
def test_random_problems_end_as_well_as_with_the_identity(kind):
    verdicts = [Twin.draw(seed, kind).verdict()[0] for seed in range(24)]
    # At the precision limit, rounding decides whether a right answer is called a success.
    assert set(verdicts) <= {"right", "false failure"}
    assert verdicts.count("right") >= 22


def test_that_comparison_notices_a_metric_that_leaves_the_constraint():
    twin = Twin.draw(3, "projection")
    sizes = np.random.default_rng(0).uniform(1, 9, twin.shape)
    assert twin.verdict(precond=lambda v: sizes * v)[0] in ("false success", "other failure")


def blurred(seed, side, transfer):
    random, k = np.random.default_rng(seed), np.fft.fftfreq(side)
    gains, truth = transfer(np.hypot(*np.meshgrid(k, k)) / 0.2), np.zeros((side, side))
    for i, j, height, width in random.integers(4, side // 2, (6, 4)):
        truth[i : i + height, j : j + width] = random.uniform(0.3, 1.5)

    def lens(a):
        return np.fft.irfft2(gains[:, : side // 2 + 1] * np.fft.rfft2(a))

    data = lens(truth) + 1e-3 * random.normal(size=truth.shape)

    def objective(x):
        error = lens(x.reshape(side, side)) - data
        return np.vdot(error, error) / 2, lens(error).reshape(x.shape)

    return objective, np.zeros(side * side if seed % 2 else (side, side))


def airy(q):
    q = np.minimum(q, 1)
    return 2 / np.pi * (np.arccos(q) - q * np.sqrt(1 - q * q))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("side", "transfer"), [(96, airy), (64, lambda q: np.exp(-8 * q * q))])
def test_what_a_lens_does_not_pass_does_not_grow(side, transfer, seed):
    result = minimize(*blurred(seed, side, transfer), jac=True)
    assert result.success
    assert abs(result.x).max() < (2.5 if transfer is airy else 8)


def test_a_run_that_a_limit_ends_names_the_identity():
    for precond, is_named in ((None, True), ("identity", False)):
        result = minimize(*membrane((48, 56)), jac=True, maxiter=12, precond=precond)
        assert ("precond='identity'" in result.message) == is_named


def without_rigid_motions(a):
    rows, columns = np.indices(a.shape[1:]) - (a.shape[1] - 1) / 2
    turn = np.stack([columns, -rows])
    return a - a.mean(axis=(1, 2), keepdims=True) - turn * np.vdot(turn, a) / np.vdot(turn, turn)


def without_divergence(a):
    k = np.stack(np.meshgrid(*[np.sin(2 * np.pi * np.fft.fftfreq(len(a[0])))] * 2))
    waves = np.fft.fft2(a)
    return np.fft.ifft2(waves - k * (k * waves).sum(0) / ((k * k).sum(0) + 1e-20)).real


def sheet(project, seed=0, dtype="float64"):
    load = 0.01 * (1 + np.random.default_rng(seed).normal(size=(2, 32, 32)))
    load[0, :16] += 0.02

    def objective(x):
        tension = np.stack([laplacian(part, (False, False)) for part in x]) + 1e-3 * x
        f, g = np.sum(x * (tension / 2 - load) + 1e-4 * x**4), tension - load + 4e-4 * x**3
        return x.dtype.type(f), project(g).astype(x.dtype)

    return objective, np.zeros(load.shape, dtype)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(("dtype", "error"), [("float64", 1e-10), ("float32", 1e-3)])
@pytest.mark.parametrize("project", [without_rigid_motions, without_divergence])
def test_any_projection_gives_the_constrained_minimum(project, dtype, error, seed):
    result, plain = (
        minimize(*sheet(project, seed, dtype), jac=True, precond=k) for k in ("grid", "identity")
    )
    assert (result.success, result.precond) == (True, "identity")
    assert "projected" in result.message
    assert_allclose(result.x, project(result.x), atol=error * abs(plain.x).max())
    assert result.fun == pytest.approx(plain.fun, rel=1e-3)


@pytest.mark.parametrize(
    "options",
    [{"gtol": 1e-7}, {"ftol": 1e-12}, {"max_step": 0.05}, {"bounds": Bounds(-99, 99)}],
    ids=lambda options: "".join(options),
)
def test_with_other_options(options):
    result = minimize(*sheet(without_rigid_motions), jac=True, **options)
    assert result.success
    assert_allclose(result.x, without_rigid_motions(result.x), atol=1e-9)


def test_on_every_backend(site):
    objective, x0 = sheet(without_rigid_motions, dtype=site.dtypes[0])
    result = site.minimize(on_site(site, objective), site.array(x0), precond="grid", grtol=1e-3)
    assert (result.success, result.precond) == (True, "identity")
    assert_allclose(x := to_host(result.x), without_rigid_motions(x), atol=1e-3)


def test_a_run_that_has_gone_back_resumes_to_the_bit(tmp_path):
    (objective, x0), state = sheet(without_rigid_motions), None
    whole = minimize(objective, x0, jac=True)
    for nit in range(7, whole.nit + 7, 7):
        part = minimize(objective, x0, jac=True, maxiter=nit, state=state)
        part.state.save(state := tmp_path / "run.npz")
    assert_array_equal(part.x, whole.x)


@pytest.mark.parametrize("seed", range(3))
def test_a_gradient_that_is_only_inexact_is_not_taken_for_a_projected_one(seed):
    exact, x0 = membrane((48, 56), seed=seed)
    bias = 1e-4 * np.random.default_rng(seed).normal(size=x0.shape)
    result = minimize(lambda x: (exact(x)[0], exact(x)[1] + bias), x0, jac=True, grtol=1e-4)
    assert result.precond != "identity"
    assert result.fun == pytest.approx(minimize(exact, x0, jac=True).fun, rel=1e-3)


def test_f_cannot_judge_a_symmetry_of_which_it_sees_only_one_side():
    plain, x0 = membrane((40, 40))
    weights = np.random.default_rng(0).uniform(1, 2, 40)

    def objective(x):
        f, g = plain(weights * (x + x.T) / 2)
        return f, (weights * g + (weights * g).T) / 2

    result = minimize(objective, x0, jac=True, precond="kronecker")
    assert_allclose(result.x, result.x.T, atol=1e-10)


@pytest.mark.parametrize(
    ("shape", "axes"),
    [((6, 32, 32), (1, 2)), ((24, 28, 5), (0, 1)), ((7, 300), (1,)), ((2, 200, 3), (1,))],
)
def test_each_of_several_problems_in_one_flat_vector_keeps_its_sum(shape, axes):
    load = np.random.default_rng(0).normal(size=shape)
    load -= load.mean(axes, keepdims=True)

    def objective(x):
        jumps = {k: np.diff(x.reshape(shape), axis=k) for k in axes}
        g = -sum(np.diff(a, axis=k, prepend=0, append=0) for k, a in jumps.items()) - load
        return x @ (g - load).ravel() / 2, g.ravel()

    result = minimize(objective, np.zeros(load.size), jac=True, precond="grid")
    assert result.success
    assert_allclose(result.x.reshape(shape).mean(axes), 0, atol=1e-9 * result.x.std())


ROWS, COLUMNS = np.indices((40, 40)) - 19.5
BUMP = np.exp(-(ROWS**2 + COLUMNS**2) / 60)


def smoothing(x, data):
    tension = 100 * laplacian(x, (False, False))
    return np.vdot(x, tension) / 2 + np.sum((x - data) ** 2) / 2, tension + x - data


@pytest.mark.parametrize("options", [{}, {"ftol": 1e-12}], ids=["default", "ftol"])
@pytest.mark.parametrize("maxiter", [None, 10])
@pytest.mark.parametrize("change", [1 + 0 * ROWS, ROWS / 20, 1e-3 * COLUMNS])
def test_a_resumed_run_finds_its_constraints_afresh(change, maxiter, options, tmp_path):
    data, path = BUMP - BUMP.mean(), tmp_path / "run.npz"
    first = minimize(smoothing, 0 * data, (data,), jac=True, maxiter=maxiter, checkpoint=path)
    best = minimize(smoothing, 0 * data, (data + change,), jac=True, precond="identity")
    for state in (first.state, path):
        result = minimize(smoothing, 0 * data, (data + change,), jac=True, state=state, **options)
        assert (first.precond, result.success) == ("grid", True)
        assert_allclose(result.x, best.x, atol=1e-4)


def test_a_wrong_gradient_is_still_named():
    exact, x0 = membrane((48, 56))
    result = minimize(lambda x: (exact(x)[0], exact(x)[1] - 0.02), x0, jac=True)
    assert result.status in (Status.BAD_GRADIENT, Status.STALLED)


def test_an_audit_that_finds_a_gradient_of_zero_is_no_stall():
    bowl = Bowl.draw(438, "none")
    result = minimize(bowl, bowl.x0, jac=True)
    assert bowl.verdict(result.x, result.success) == "right"
