"""The metric on a graph, through `minimize`."""

import numpy as np
import pytest
import scipy.optimize
import torch
from numpy.testing import assert_allclose, assert_array_equal

from gpu_bench.workloads.twins import KINDS, Twin
from scalcg_xp import Bounds, minimize, scipy_method
from scalcg_xp._basics.arrays import to_host
from scalcg_xp.optim import SCALCG
from tests.metrics.grids import on_site
from tests.metrics.meshes import Truss, triangles


def solve(truss, fun=None, **options):
    options = {"graph": truss.cells, "grtol": 1e-6} | options
    return minimize(fun or truss, options.pop("x0", truss.x0), jac=True, **options)


@pytest.mark.parametrize("kernels", ["portable", "fused"])
@pytest.mark.parametrize("width", [1, 2, 3, 6])
@pytest.mark.parametrize("seed", range(2))
def test_it_needs_a_fraction_of_the_diagonals_evaluations(width, seed, kernels):
    truss = Truss(1200, width, seed)
    result = solve(truss, kernels=kernels)
    assert (result.success, result.precond) == (True, "graph")
    assert truss.error(result.x) < 1e-5
    assert not result.x.ravel()[~truss.is_free].any()
    assert result.nfev < 0.3 * solve(truss, precond="diagonal").nfev


def test_the_count_hardly_grows_with_the_mesh():
    coarse, fine = (solve(Truss(nodes, jump=1e4), grtol=1e-4).nfev for nodes in (1000, 30000))
    assert fine < 1.5 * coarse < 150


def test_it_runs_on_every_site(site):
    truss = Truss(320, 2, jump=10)
    for dtype in site.dtypes[site.library == "jax" :]:
        x0 = site.array(truss.x0, dtype)
        result = site.minimize(on_site(site, truss), x0, graph=truss.cells, grtol=3e-3)
        assert (result.success, result.precond, result.x.dtype) == (True, "graph", x0.dtype)
        assert truss.error(to_host(result.x)) < 1e-3
        assert result.nfev < 45


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("seed", range(3))
def test_it_holds_in_any_units(dtype, seed):
    truss, (unit, factor) = (
        Truss(1500, 1 + seed, seed),
        10 ** np.random.default_rng(seed).uniform(-8, 8, 2),
    )

    def scaled(x):
        f, g = truss(x.astype(float) / unit)
        return factor * f, (factor / unit * g).astype(dtype)

    result = solve(truss, scaled, x0=truss.x0.astype(dtype), grtol=None)
    assert truss.error(result.x / unit) < 2e-3
    assert result.nfev < 200


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("offset", [0.0, 1e-3])
def test_a_local_load_spreads_at_once_and_moves_nothing_frozen(dtype, offset):
    steps, load = np.arange(3000), np.eye(1, 3000, 2999)[0] * 1e-4

    def chain(x):
        gaps = np.diff(x.astype(float))
        g = (steps > 0) * (-np.diff(gaps, prepend=0, append=0) - load)
        return gaps @ gaps / 2 - load @ x, g.astype(dtype)

    x0 = np.full(3000, offset, dtype)
    result = minimize(chain, x0, jac=True, graph=[steps[1:], steps[:-1]], grtol=1e-2)
    assert result.success
    assert result.nfev < 400  # one row a step would take 3000
    assert result.x[0] == x0[0]
    assert_allclose(result.x, offset + 1e-4 * steps, atol=3e-3)


def test_frozen_rows_alone_are_never_probed():
    truss = Truss(800)

    def watched(x):
        assert not x[~truss.is_free].any()
        return truss(x)

    assert solve(truss, watched).success


@pytest.mark.parametrize("width", [1, 2])
@pytest.mark.parametrize("seed", range(2))
def test_bounds_give_the_minimum_of_lbfgsb(width, seed):
    truss = Truss(900, width, seed, jump=10)
    top = (
        0.6 * truss.minimizer.max() * (1 + truss.points[:, 1:] / 3).reshape(-1, *[1] * (width > 1))
    )
    result = solve(truss, bounds=Bounds(None, top))
    sides = scipy.optimize.Bounds(-np.inf, np.broadcast_to(top, truss.x0.shape).ravel())
    options = {"gtol": 1e-10, "ftol": 0}
    peer = scipy.optimize.minimize(truss, truss.x0.ravel(), jac=True, bounds=sides, options=options)
    assert result.success
    assert (result.x == top).sum() > 20
    assert_allclose(result.x.ravel(), peer.x, atol=1e-5 * top.max())
    assert result.nfev < 0.4 * peer.nfev


def test_max_step_and_x_scale_hold():
    truss, sizes, points = Truss(700, 2), np.array([1e3, 1e-2]), []
    limit = 100 * truss.minimizer.max()

    def stretched(x):
        f, g = truss(x / sizes)
        return f, g / sizes

    result = solve(truss, stretched, x_scale=sizes, max_step=limit, callback=points.append)
    assert truss.error(result.x / sizes) < 1e-4
    assert 0.9 * limit < abs(np.diff(points, axis=0)).max() <= limit
    assert result.nfev < 120


def test_complex_rows_and_the_leaves_of_a_tree():
    pairs, field, weights = Truss(700, 2), Truss(900, 1, seed=1), np.geomspace(1e-3, 1, 30)

    def objective(x):
        (f, g), (h, k) = pairs(x["z"].view(float).reshape(-1, 2)), field(x["u"])
        errors = x["w"] - 1
        slopes = {"z": g.view(complex)[:, 0], "u": 50 * k, "w": weights * errors}
        return f + 50 * h + weights @ errors**2 / 2, slopes

    x0 = {"z": np.zeros(700, complex), "u": field.x0, "w": np.zeros(30)}
    graph = {"z": pairs.cells, "u": field.edges}
    result = minimize(objective, x0, jac=True, graph=graph, gtol=1e-8)
    assert (result.success, result.precond) == (True, "graph")
    assert max(pairs.error(result.x["z"].view(float)), field.error(result.x["u"])) < 1e-4
    assert result.nfev < 0.3 * minimize(objective, x0, jac=True, gtol=1e-8).nfev


def test_without_a_graph_it_takes_the_neighbours_along_the_axes():
    weights = np.kron(10 ** np.random.default_rng(0).uniform(0, 3, (5, 5, 1)), np.ones((8, 8, 1)))

    def objective(x):
        g = 0.01 * x - np.arange(2) - 1
        for axis in (0, 1):
            flux = np.delete(weights, 0, axis) * np.diff(x, axis=axis)
            g -= np.diff(flux, axis=axis, prepend=0, append=0) + np.indices(x.shape)[axis] / 40
        return np.vdot(x, g + origin) / 2, g

    origin = 0
    origin = objective(x0 := np.zeros((40, 40, 2)))[1]
    graph, grid = (
        minimize(objective, x0, jac=True, precond=k, grtol=1e-6) for k in ("graph", "grid")
    )
    assert (graph.success, graph.precond) == (True, "graph")
    assert_allclose(graph.x, grid.x, rtol=1e-4)
    assert graph.nfev < 0.5 * grid.nfev


@pytest.mark.parametrize("seed", range(3))
def test_a_graph_that_does_not_fit_gives_way(seed):
    random = np.random.default_rng(seed)
    design = random.normal(size=(500, 400)) / 20

    def objective(x):
        errors = design @ x - 1
        return errors @ errors / 2, design.T @ errors

    x0, edges = np.zeros(400), triangles(400, seed)[2]
    result, plain = (minimize(objective, x0, jac=True, graph=g, gtol=1e-9) for g in (edges, None))
    assert (result.success, result.precond) == (True, "diagonal")
    assert result.nfev < 1.4 * plain.nfev


def test_it_gives_way_where_memory_is_short(monkeypatch):
    truss = Truss(900)
    monkeypatch.setattr("scalcg_xp._metrics.learning.search.Search._room", lambda _: 30 * 900)
    result = solve(truss)
    assert (result.success, result.precond) == (True, "diagonal")


@pytest.mark.parametrize("kind", KINDS)
def test_random_problems_end_as_well_as_with_the_identity(kind):
    twins = [Twin.draw(seed, kind) for seed in range(12)]
    verdicts = [twin.verdict(graph=twin.neighbours)[0] for twin in twins]
    assert set(verdicts) <= {"right", "false failure"}
    assert verdicts.count("right") >= 11


@pytest.mark.parametrize("seed", [21, 29, 100])
def test_a_slight_departure_from_a_constraint_shows_in_float32(seed):
    twin = Twin.draw(seed, "projection")
    assert twin.verdict(graph=twin.neighbours)[0] in ("right", "false failure")


@pytest.mark.parametrize("seed", range(3))
def test_components_that_float_keep_about_their_place(seed):
    _, _, edges = triangles(500, seed)
    edges, random = np.concatenate([edges, edges + 500]), np.random.default_rng(seed)
    gaps = random.normal(size=len(edges))

    def objective(x):
        errors = np.subtract(*x[edges.T]) - gaps
        return errors @ errors / 2, np.subtract(*(np.bincount(k, errors, 1010) for k in edges.T))

    result = minimize(objective, np.zeros(1010), jac=True, graph=edges, gtol=1e-10)
    assert result.success
    assert not result.x[1000:].any()
    assert abs(result.x[:1000].reshape(2, -1).mean(axis=1)).max() < 0.5 * result.x.std()


@pytest.mark.parametrize("kernels", ["portable", "fused"])
@pytest.mark.parametrize(("nodes", "width"), [(150, 3), (900, 2)])
@pytest.mark.parametrize("cut", [1, 2, 3, 7, 30])
def test_a_checkpoint_resumes_to_the_bit(tmp_path, nodes, width, cut, kernels):
    truss, file = Truss(nodes, width, jump=1e3, is_load_local=True), tmp_path / "run.npz"
    whole = solve(truss, kernels=kernels)
    assert not solve(truss, kernels=kernels, maxiter=cut, checkpoint=file).success
    resumed = solve(truss, kernels=kernels, checkpoint=file)
    assert_array_equal(resumed.x, whole.x)
    assert resumed.nit == whole.nit


@pytest.mark.parametrize("graph", [None, "fewer"])
def test_a_state_resumes_without_its_graph_or_with_another(graph):
    truss = Truss(900)
    state = solve(truss, maxiter=15).state
    result = solve(truss, state=state, graph=graph and truss.edges[5:])
    assert (result.success, result.precond) == (True, "graph" if graph else "diagonal")
    assert truss.error(result.x) < 1e-5


def test_it_needs_no_pairs():
    truss = Truss(900)
    result = solve(truss, memory=0)
    assert (result.success, result.precond, result.npairs) == (True, "graph", 0)


def test_scipy_passes_a_graph_for_the_rows_of_its_flat_x():
    truss = Truss(800, 3)
    options = {"graph": truss.cells, "grtol": 1e-6}
    found = scipy.optimize.minimize(
        truss, truss.x0.ravel(), jac=True, method=scipy_method, options=options
    )
    assert_array_equal(found.x, solve(truss).x.ravel())


@pytest.mark.parametrize("has_bias", [False, True])
def test_the_torch_optimizer_takes_it_and_stores_it(has_bias):
    truss, edges = Truss(800, 2), torch.tensor(triangles(800)[2].T)

    def run(reloads):
        parameters = [
            torch.zeros(shape, dtype=torch.float64) for shape in [(800, 2), 3][: 1 + has_bias]
        ]
        options = {"graph": [edges, None] if has_bias else edges, "tolerance_change": 0}
        optimizer = SCALCG([p.requires_grad_() for p in parameters], **options)

        def closure():
            f, g = truss(parameters[0].detach().numpy())
            parameters[0].grad = torch.tensor(g)
            for bias in parameters[1:]:
                bias.grad, f = (
                    0.01 * (bias.detach() - 1),
                    f + 0.005 * ((bias.detach() - 1) ** 2).sum(),
                )
            return torch.as_tensor(f)

        for _ in range(4):
            optimizer.step(closure)
            if reloads:
                stored, optimizer = optimizer.state_dict(), SCALCG(parameters, **options)
                optimizer.load_state_dict(stored)
        return parameters[0].detach().numpy()

    x = run(False)
    assert truss.error(x) < 1e-4
    assert_array_equal(run(True), x)
