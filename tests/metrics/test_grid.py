"""Runs that learn the metric of a grid, and runs that must not."""

import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

from scalcg_xp import Bounds, State, minimize, problems, scipy_method
from scalcg_xp._basics.arrays import to_host
from scalcg_xp._metrics.kinds.grid import fitting
from scalcg_xp._metrics.learning.steps import Window
from tests.metrics.grids import laplacian, membrane, on_site
from tests.objectives import scaled


def assert_pays(objective, x0, share=0.5, **options):
    options = {"jac": True, "grtol": 1e-6 if "jac" not in options else 1e-3} | options
    learned, plain = (minimize(objective, x0, precond=k, **options) for k in (None, "diagonal"))
    assert (learned.success, learned.precond, plain.precond) == (True, "grid", "diagonal")
    assert learned.nfev <= share * plain.nfev
    assert learned.fun == pytest.approx(plain.fun, rel=1e-4)
    return learned


@pytest.mark.parametrize("n", [50**2, 101 * 103, 300**2])
@pytest.mark.parametrize("name", ["torsion", "bearing", "combustion"])
def test_the_count_does_not_grow_with_the_grid(name, n):
    problem = problems.get(name, n)
    for x0 in (problem.x0, problem.x0.reshape(problem.shape)):
        result = minimize(problem, x0, jac=True)
        assert (result.success, result.precond, result.x.shape) == (True, "grid", x0.shape)
        assert result.nfev <= 40


@pytest.mark.parametrize("flat", [False, True])
@pytest.mark.parametrize(
    ("shape", "axes", "share"),
    [
        ((600,), 1, 0.3),
        ((9000,), 1, 0.3),
        ((300, 3), 1, 0.3),
        ((48, 56, 2), 2, 0.5),
        ((24, 20, 28), 3, 0.6),
    ],
)
def test_long_axes_with_short_ones_beside_them(shape, axes, share, flat):
    objective, x0 = membrane(shape, axes)
    assert_pays(objective, x0.ravel() if flat else x0, share)


@pytest.mark.parametrize("shape", [(3000,), (45, 64), (200, 210), (20, 24, 27)])
def test_periodic_edges_are_found(shape):
    data = np.random.default_rng(0).normal(size=shape)

    def objective(x):
        tension = sum(2 * x - np.roll(x, 1, k) - np.roll(x, -1, k) for k in range(x.ndim))
        g = 1000 * tension + x - data
        return np.vdot(x, g - data) / 2, g

    assert assert_pays(objective, 0 * data, 0.5).nfev < 50


@pytest.mark.parametrize("dtype", ["float32", "complex64", "complex128"])
def test_other_dtypes(dtype):
    assert_pays(*membrane((64, 72), dtype=dtype), 0.6, jac=True)


@pytest.mark.parametrize(
    "options",
    [
        {"bounds": Bounds(-1, 3)},
        {"max_step": 1.0},
        {"x_scale": np.linspace(1, 1.5, 72)},
        {"memory": 2},
        {"kernels": "fused"},
    ],
    ids=lambda options: "".join(options),
)
def test_other_options(options):
    assert_pays(*membrane((64, 72)), 0.75, **options)


@pytest.mark.parametrize(("unit", "factor"), [(1e-20, 1e10), (1e20, 1e-30), (1e-5, 1e60)])
def test_any_units(unit, factor):
    plain, x0 = membrane((64, 72))

    def objective(x):
        f, g = plain(x / unit)
        return factor * f, factor / unit * g

    count = minimize(plain, x0 + 1, jac=True, grtol=1e-7).nfev
    assert abs(minimize(objective, (x0 + 1) * unit, jac=True, grtol=1e-7).nfev - count) <= 3


def test_each_leaf_of_a_tree_gets_its_own():
    (image, a), (line, b) = membrane((48, 56)), membrane((400,), 1)

    def objective(x):
        (f, g), (h, k), gaps = image(x["image"]), line(1e3 * x["line"]), x["few"] - [1, 2, 3]
        return f + h + gaps @ gaps, {"image": g, "line": 1e3 * k, "few": 2 * gaps}

    x0 = {"image": a, "line": b, "few": np.zeros(3)}
    result = minimize(objective, x0, jac=True, grtol=1e-6)
    assert (result.success, result.precond) == (True, "grid")
    plain = minimize(
        objective, x0, jac=True, grtol=1e-6, precond="diagonal", maxfev=2 * result.nfev
    )
    assert (plain.success, plain.fun > result.fun) == (False, True)
    parts = (minimize(*part, jac=True, precond="diagonal") for part in ((image, a), (line, b)))
    assert result.fun == pytest.approx(sum(part.fun for part in parts), rel=1e-4)
    assert_allclose(result.x["few"], [1, 2, 3], rtol=1e-3)


def test_every_backend(site):
    objective, x0 = membrane((24, 200), dtype=site.dtypes[0])
    start = site.array(x0.ravel(), site.dtypes[0])
    result = site.minimize(on_site(site, objective), start, grtol=1e-3)
    expected = minimize(objective, x0.ravel(), jac=True, grtol=1e-3)
    assert (result.success, result.precond) == (True, "grid")
    assert abs(result.nfev - expected.nfev) <= 3
    assert_allclose(to_host(result.x), expected.x, atol=0.01 * expected.x.max())


def test_through_scipy():
    problem = problems.get("torsion", 10000)
    result = scipy.optimize.minimize(problem, problem.x0, jac=True, method=scipy_method)
    assert (result.success, result.precond, result.nfev < 30) == (True, "grid", True)


@pytest.mark.parametrize("flat", [False, True])
@pytest.mark.parametrize(
    ("project", "broken"),
    [
        (
            lambda g: g * (np.add.outer(*[np.arange(-32, 32) ** 2] * 2) > 40),
            lambda x: x[30:34, 30:34],
        ),
        (lambda g: g - g.mean(), np.mean),
        (lambda g: g - g.mean(axis=0), lambda x: x.mean(axis=0)),
        (lambda g: (g + g.T) / 2, lambda x: x - x.T),
        (lambda g: (g - g.T) / 2, lambda x: x + x.T),
        (lambda g: (g + g[::-1]) / 2, lambda x: x - x[::-1]),
        (lambda g: (g + g[::-1, ::-1]) / 2, lambda x: x - x[::-1, ::-1]),
    ],
    ids=["frozen", "sum", "sums", "symmetric", "skew", "mirrored", "turned"],
)
def test_what_the_gradients_keep_is_kept(project, broken, flat):
    objective, x0 = membrane((64, 64), project=project)
    result = assert_pays(objective, x0.ravel() if flat else x0, 0.9)
    assert_allclose(broken(result.x.reshape(64, 64)), 0, atol=1e-12)


def test_a_hermitian_matrix_stays_so():
    objective, x0 = membrane((64, 64), project=lambda g: (g + g.conj().T) / 2, dtype="complex128")
    x = assert_pays(objective, x0).x
    assert_allclose(x, x.conj().T, atol=1e-12)


def test_a_symmetry_that_only_the_start_has_is_let_go():
    load = np.full((64, 64), 0.02)
    load[10:20, 5:9] += 1e-9

    def objective(x):
        return np.vdot(x, laplacian(x) / 2 - load), laplacian(x) - load

    result = minimize(objective, np.zeros((64, 64)), jac=True, gtol=1e-13)
    assert (result.success, result.precond, result.nfev < 60) == (True, "grid", True)


def shuffled_membrane():
    objective, x0 = membrane((300, 300))
    order = np.random.default_rng(0).permutation(x0.size)
    back = np.argsort(order)

    def shuffled(x):
        f, g = objective(x.ravel()[back])
        return f, g[order].reshape(x.shape)

    return shuffled, x0


def smooth_diagonal():
    """Both runs fit a diagonal to it."""
    weights = np.geomspace(1, 1e3, 90000).reshape(300, 300)
    return lambda x: (np.sum(weights * np.cosh(x - 1)), weights * np.sinh(x - 1)), 0 * weights


def copies():
    problem = problems.get("wood", 90000)
    return problem, problem.x0


@pytest.mark.parametrize("case", [shuffled_membrane, smooth_diagonal, copies])
def test_without_structure_nothing_changes_and_no_long_vector_is_added(case):
    (objective, x0), results, peaks = case(), [], []
    for precond in ("diagonal", None):
        tracemalloc.start()
        results.append(
            minimize(
                scaled(objective), x0, jac=True, maxiter=40, precond=precond, kernels="portable"
            ).x
        )
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert_array_equal(*results)
    assert peaks[1] < peaks[0] + x0.nbytes / 4


def test_it_goes_back_to_the_diagonal_if_that_fits_better():
    objective, x0 = membrane((64, 72))
    weights = np.random.default_rng(0).permutation(np.geomspace(1, 1e4, x0.size)).reshape(x0.shape)
    first = minimize(objective, x0, jac=True, maxiter=9)

    def separable(x):
        return np.sum(weights * (x - 1) ** 2), 2 * weights * (x - 1)

    second = minimize(separable, x0, jac=True, state=first.state)
    assert (first.precond, second.precond, second.success) == ("grid", "diagonal", True)


def test_it_can_be_asked_for():
    objective, x0 = membrane((20, 3), 1)
    assert minimize(objective, x0, jac=True).precond == "diagonal"
    assert minimize(objective, x0, jac=True, precond="grid").precond == "grid"
    with pytest.raises(ValueError, match="axis of 16 entries or more"):
        minimize(*membrane((15, 15)), jac=True, precond="grid")


@pytest.mark.parametrize("shape", [(40, 30), (4608,)])
@pytest.mark.parametrize("options", [{}, {"bounds": Bounds(-1, 1.5)}], ids=["free", "bounded"])
def test_it_resumes_to_the_bit_from_every_iteration(shape, options, tmp_path):
    objective, x0 = membrane(shape if shape[1:] else (64, 72), project=lambda g: g + g[::-1])
    options = options | {"jac": True, "gtol": 0}

    def doubled(x):
        f, g = objective(x)
        return 2 * f, g

    whole, state = minimize(doubled, x0.reshape(shape), maxiter=18, **options), None
    for nit in range(19):
        part = minimize(doubled, x0.reshape(shape), maxiter=nit, state=state, **options)
        part.state.save(tmp_path / "run.npz")
        state = (
            State.load(tmp_path / "run.npz") if nit % 2 else pickle.loads(pickle.dumps(part.state))
        )
    assert whole.precond == "grid"
    assert_array_equal(part.x, whole.x)


@pytest.mark.parametrize("precond", ["diagonal", "identity", lambda v: v])
@pytest.mark.parametrize("nit", [3, 9])
def test_a_state_resumes_with_another_metric_or_dtype(precond, nit):
    objective, x0 = membrane((64, 72))
    state, best = (
        minimize(objective, x0, jac=True, maxiter=nit).state,
        minimize(objective, x0, jac=True),
    )
    for options in ({"precond": precond}, {"dtype": "float32"}):
        result = minimize(objective, x0, jac=True, state=state, **options)
        assert result.fun == pytest.approx(best.fun, rel=1e-4)


@pytest.mark.parametrize("place", [(Window, "add"), (fitting, "_fitted")])
def test_it_gives_way_when_memory_is_short(place, monkeypatch):
    def refuse(*arguments):
        raise MemoryError

    monkeypatch.setattr(*place, refuse)
    result = minimize(*membrane((64, 72)), jac=True)
    assert (result.success, result.precond) == (True, "diagonal")


def test_a_path_whose_first_steps_are_local_gets_the_grid_early():
    x0, stops = np.linspace([0, 0, 0], [1, 0.2, 0.1], 400), [100, 200, 300]
    wanted = x0[stops] + [[0, 0.3, 0], [0, 0, 0.4], [0.1, -0.2, 0]]

    def objective(x):
        bends, misses = np.diff(x, 2, axis=0), x[stops] - wanted
        g = 6.4e4 * np.diff(np.pad(bends, ((2, 2), (0, 0))), 2, axis=0)
        g[stops] += 10 * misses
        g[[0, -1]] = 0
        return 3.2e4 * np.sum(bends**2) + 5 * np.sum(misses**2), g

    default, asked = (
        minimize(objective, x0, jac=True, grtol=1e-5, precond=k) for k in (None, "grid")
    )
    assert (default.success, default.nfev < 1.5 * asked.nfev) == (True, True)


def test_a_fine_grid_is_found_by_the_first_screening():
    problem = problems.get("torsion", 1500**2)
    assert minimize(problem, problem.x0, jac=True, maxiter=5).precond == "grid"
