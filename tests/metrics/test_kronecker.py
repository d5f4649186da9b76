"""The Kronecker metric: its fit against closed forms, and runs that learn it or must not."""

import pickle
import tracemalloc

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

from scalcg_xp import Bounds, State, minimize
from scalcg_xp._basics.arrays import to_host
from scalcg_xp._metrics.kinds.evidence import Steps
from scalcg_xp._metrics.kinds.kronecker import fit, fitting
from scalcg_xp._vectors import Leaf
from scalcg_xp.optim import SCALCG
from tests.metrics.grids import membrane, on_site


def coupling(m, random, span=30):
    basis = np.linalg.qr(random.normal(size=(m, m)))[0]
    return basis * np.geomspace(1, span, m) @ basis.T


def along_each(matrices, a):
    for axis, matrix in enumerate(matrices, a.ndim - len(matrices)):
        a = np.moveaxis(np.tensordot(matrix, a, (1, axis)), 0, axis)
    return a


def sandwich(shape, seed=0, project=lambda g: g, dtype="float64", span=30):
    """Each axis is mixed by a matrix of its own, and the loss is no quadratic."""
    random = np.random.default_rng(seed)
    matrices = [(coupling(m, random, span) / span**0.5).astype(dtype) for m in shape]
    target = random.normal(size=shape).astype(dtype)

    def objective(x):
        u = along_each(matrices, x) - target
        return np.sum(u * u / 2 + u**4 / 4), project(along_each(matrices, u + u**3))

    return objective, np.zeros(shape, dtype)


def assert_pays(objective, x0, share=0.6, **options):
    options = {"jac": True, "grtol": 1e-6} | options
    learned, plain = (minimize(objective, x0, precond=k, **options) for k in (None, "diagonal"))
    assert (learned.success, learned.precond) == (True, "kronecker")
    assert learned.nfev <= share * plain.nfev
    return learned


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("shape", [(12, 9), (6, 5, 1, 4), (3, 300)])
def test_repeated_fits_find_the_inverse_of_a_kronecker_product(shape, dtype):
    random, leaf, factor = np.random.default_rng(0), Leaf(0, shape), None
    matrices = [np.diag(random.uniform(1, 9, m)) if m > 256 else coupling(m, random) for m in shape]
    for _ in range(8):
        s = random.normal(size=(20, *shape))
        s, y = s.astype(dtype), along_each(matrices, s).astype(dtype)
        factor, energies, *_ = fit(np, leaf, Steps.of(np, s, y), factor)
    assert energies.cost == pytest.approx(np.vdot(s, y), rel=1e-2)
    direct = np.vdot(s, factor.times(s, inverse=True)), np.vdot(y, factor.times(y))
    assert_allclose(energies, direct, rtol=1e-2)
    assert_allclose(energies.best_scale * factor.times(y), s, atol=0.3)


def test_it_stays_positive_definite_on_degenerate_steps_in_float32():
    random, leaf, factor = np.random.default_rng(0), Leaf(0, (40, 30)), None
    s, y = (np.outer(*(random.normal(size=m) for m in leaf.shape)) for _ in "sy")
    for size in [1.0] * 30 + [0.0, 1e-25, 1.0]:
        steps = Steps.of(np, *(np.tile(size * a, (20, 1, 1)).astype("float32") for a in (s, y)))
        factor = fit(np, leaf, steps, factor).factor
    assert all(np.linalg.eigvalsh(part.astype(float)).min() > 0 for part in factor.parts)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(("shape", "span"), [((24, 18), 30), ((90, 60), 30), ((8, 6, 3, 3), 6)])
def test_it_pays_on_coupled_rows_and_columns(shape, span, seed):
    assert_pays(*sandwich(shape, seed, span=span))


@pytest.mark.parametrize(
    "options",
    [
        {"bounds": Bounds(-9, 9)},
        {"max_step": 0.5},
        {"x_scale": np.linspace(1, 2, 18)},
        {"memory": 6},
        {"kernels": "fused"},
    ],
    ids=lambda options: "".join(options),
)
def test_other_options(options):
    assert_pays(*sandwich((24, 18)), 0.8, **options)


def test_every_backend(site):
    objective, x0 = sandwich((14, 12), dtype=site.dtypes[0])
    options = {"grtol": 1e-4, "memory": 8, "precond": "kronecker"}
    result = site.minimize(on_site(site, objective), site.array(x0), **options)
    assert (result.success, result.precond) == (True, "kronecker")
    assert result.nfev < 1.5 * minimize(objective, x0, jac=True, **options).nfev
    assert objective(to_host(result.x))[0] < 1e-2


def test_each_leaf_gets_the_factor_that_fits_it():
    parts = {k: sandwich((20, 16), k) for k in range(2)} | {2: membrane((40, 36))}

    def objective(x):
        found = {k: part[0](x[k]) for k, part in parts.items()}
        return sum(f for f, _ in found.values()), {k: g for k, (_, g) in found.items()}

    result = assert_pays(objective, {k: part[1] for k, part in parts.items()}, grtol=1e-7)
    kinds = [factor["kind"] for factor in result.state._header.metric_scalars["factors"]]
    assert kinds[:2] == [2, 2]


@pytest.mark.parametrize(
    ("project", "broken"),
    [
        (np.tril, lambda x: np.triu(x, 1)),
        (lambda g: (g + g.T) / 2, lambda x: x - x.T),
        (lambda g: g - g.mean(axis=1, keepdims=True), lambda x: x.sum(axis=1)),
    ],
    ids=["frozen", "symmetric", "sums"],
)
def test_what_the_gradients_keep_is_kept(project, broken):
    objective, x0 = sandwich((20, 20), project=project, span=8)
    result = minimize(objective, x0, jac=True, grtol=1e-6, precond="kronecker")
    assert (result.success, result.precond) == (True, "kronecker")
    assert_allclose(broken(result.x), 0, atol=1e-11)


def test_without_structure_nothing_changes():
    coupled, x0 = sandwich((30, 20), span=8)
    order = np.random.default_rng(0).permutation(x0.size)

    def shuffled(x):
        f, g = coupled(x.ravel()[np.argsort(order)].reshape(x.shape))
        return f, g.ravel()[order].reshape(x.shape)

    default, diagonal = (minimize(shuffled, x0, jac=True, precond=k) for k in (None, "diagonal"))
    assert default.nrestart > 64
    assert_array_equal(default.x, diagonal.x)


def test_it_says_why_it_cannot_be_used():
    objective, x0 = sandwich((200,))
    with pytest.raises(ValueError, match="array of several axes"):
        minimize(objective, x0, jac=True, precond="kronecker")
    with pytest.raises(ValueError, match="at least 4 pairs"):
        minimize(*sandwich((9, 9)), jac=True, precond="kronecker", memory=2)


@pytest.mark.parametrize("shape", [(24, 18), (80, 60)])
def test_it_resumes_to_the_bit(shape, tmp_path):
    (objective, x0), state = sandwich(shape), None
    whole = minimize(objective, x0, jac=True, maxiter=90)
    for nit in range(9, 91, 9):
        part = minimize(objective, x0, jac=True, maxiter=nit, state=state)
        part.state.save(tmp_path / "run.npz")
        state = (
            State.load(tmp_path / "run.npz") if nit % 2 else pickle.loads(pickle.dumps(part.state))
        )
    assert whole.precond == "kronecker"
    assert_array_equal(part.x, whole.x)


def test_autocast_does_not_reach_the_screening_on_torchs_own_kernels():
    objective, x0 = sandwich((24, 18), dtype="float32")

    def on_torch(x):
        f, g = objective(x.numpy())
        return float(f), torch.from_numpy(g)

    with torch.autocast("cpu"):
        result = minimize(on_torch, torch.from_numpy(x0), jac=True, kernels="portable", maxiter=40)
    assert result.precond == "kronecker"


def test_a_fit_takes_the_pairs_a_few_at_a_time():
    random = np.random.default_rng(0)
    left, weights = coupling(64, random), random.uniform(1, 3, 4096)
    target, peaks = random.normal(size=(64, 4096)), []

    def objective(x):
        u = left @ (x - target) * weights
        return np.sum(np.sqrt(1 + u * u)), left @ (u / np.sqrt(1 + u * u) * weights)

    for precond in ("diagonal", "kronecker"):
        tracemalloc.start()
        result = minimize(
            objective, 0 * target, jac=True, maxiter=30, precond=precond, kernels="portable"
        )
        peaks.append(tracemalloc.get_traced_memory()[1] / target.nbytes)
        tracemalloc.stop()
    assert result.precond == "kronecker"
    assert peaks[1] <= peaks[0] + 8


def test_it_gives_way_when_memory_is_short(monkeypatch):
    def refuse(*arguments):
        raise MemoryError

    monkeypatch.setattr(fitting, "_improved", refuse)
    result = minimize(*sandwich((12, 10), span=8), jac=True)
    assert (result.success, result.precond) == (True, "diagonal")


@pytest.mark.parametrize("autocast", [False, True])
def test_a_network_in_the_torch_optimizer(autocast):
    def loss_after(precond):
        torch.manual_seed(0)
        layers = (
            torch.nn.Conv1d(1, 12, 3),
            torch.nn.Tanh(),
            torch.nn.Conv1d(12, 12, 1),
            torch.nn.Tanh(),
        )
        model = torch.nn.Sequential(*layers, torch.nn.Conv1d(12, 1, 1))
        inputs = torch.randn(1, 1, 200)
        optimizer = SCALCG(model.parameters(), tolerance_change=0, precond=precond)

        @torch.autocast("cpu", enabled=False)
        def closure():
            (
                loss := ((model(inputs) - (inputs[..., 2:] + inputs[..., :-2]).sin()) ** 2).mean()
            ).backward()
            return loss

        with torch.autocast("cpu", enabled=autocast):
            return [optimizer.step(closure) for _ in range(20)][-1].item()

    assert loss_after(None) < loss_after("diagonal") / 3
