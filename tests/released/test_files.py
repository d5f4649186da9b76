"""What users stored with each release opens whole, and goes on as it did there.

Each folder was written by the commit that it names, through the module `runs_<commit>`. A new
release is that module, its folder and a row of `RELEASES`.
"""

import json
import pickle
import shutil
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal, assert_equal

from scalcg_xp import State, Status
from tests.released import runs_7a34f79, runs_7dce5a7, runs_41eb725, runs_4532ed2, runs_99829ab

HERE = Path(__file__).parent


@dataclass(frozen=True)
class Release:
    name: str
    version: int  # of its checkpoints
    runs: object  # the module that wrote them
    arrays: str  # names that its checkpoints must hold between them
    next_points: Callable | None  # from a run's name and a state, to what `sequels.json` pins
    results_in: Callable = lambda pickled: pickled  # the results by the names of their runs
    state_dicts: dict = field(default_factory=dict)  # by file, more arguments of `optimizer_at`

    @property
    def folder(self):
        return HERE / self.name

    @property
    def checkpoints(self):
        return sorted(self.folder.glob("*.npz"))

    def sequel(self, name):
        return json.loads((self.folder / "sequels.json").read_text())[name]

    def unpickled(self):
        return pickle.loads((self.folder / "objects.pickle").read_bytes())


RELEASES = {
    release.name: release
    for release in (
        Release(
            "4532ed2",
            1,
            runs_4532ed2,
            "p q anchor",
            lambda name, state: runs_4532ed2.points_after(name, state, 3),
            lambda pickled: {"mid_slide": pickled["result"]},
        ),
        Release(
            "format-2",
            2,
            runs_41eb725,
            "diagonal shadow mg",
            None,
            lambda pickled: pickled["results"],
            {"optim": ()},
        ),
        Release(
            "41eb725",
            2,
            runs_41eb725,
            "diagonal shadow mg s9 y9",
            runs_41eb725.next_point,
            lambda pickled: pickled["results"],
            {"optim": ()},
        ),
        Release(
            "7a34f79",
            2,
            runs_7a34f79,
            "inverse_hessian mg diagonal shadow s0 y0",
            runs_7a34f79.next_points,
            state_dicts={"optim_groups": (), "optim_full": ()},
        ),
        Release(
            "99829ab",
            3,
            runs_99829ab,
            "window_s factor0_log_p factor0_log_d factor1_axis1",
            runs_99829ab.next_points,
            state_dicts={"optim": ()},
        ),
        Release(
            "7dce5a7",
            4,
            runs_7dce5a7,
            "base shadow inverse_hessian window_s factor0_log_d factor1_axis1 factor0_free",
            runs_7dce5a7.next_points,
            state_dicts={f"optim_{name}": (name,) for name in runs_7dce5a7.OPTIMIZERS},
        ),
    )
}


def for_each(names_of):
    """Parametrize a test over the releases, and over some names in each."""
    cases = [
        pytest.param(release, name, id=f"{release.name}-{name}")
        for release in RELEASES.values()
        for name in names_of(release)
    ]
    return pytest.mark.parametrize(("release", "name"), cases)


def stored_runs(release):
    return [path.stem for path in release.checkpoints if path.stem in release.runs.RUNS]


def contents(path):
    """The header and the arrays of a checkpoint, read without the package."""
    with np.load(path) as archive:
        arrays = dict(archive)
    return json.loads(arrays.pop("header").tobytes()), arrays


def entries(x):
    """Those of an array, or of the arrays in a dict."""
    leaves = x.values() if isinstance(x, dict) else [x]
    return np.concatenate([np.ravel(leaf) for leaf in leaves if np.ndim(leaf)])


def is_single(name):
    return "float32" in name


@pytest.mark.parametrize("release", RELEASES.values(), ids=RELEASES)
def test_the_files_hold_every_run_and_every_kind_of_array(release):
    names = {name for path in release.checkpoints for name in contents(path)[1]}
    assert names >= set(release.arrays.split())
    if release.next_points:
        assert set(stored_runs(release)) == set(release.runs.RUNS)


@for_each(lambda release: [path.stem for path in release.checkpoints])
def test_a_checkpoint_loses_nothing_when_it_is_saved_again(release, name, tmp_path):
    path, again = release.folder / f"{name}.npz", tmp_path / "again.npz"
    State.load(path).save(again)
    old, old_arrays = contents(path)
    new, new_arrays = contents(again)
    renamed = {"p": "s0", "q": "y0"}
    assert_equal(new_arrays, {renamed.get(key, key): old_arrays[key] for key in old_arrays})
    assert old.pop("version") == release.version
    ((metric, scalars),) = new["metric"].items()
    iterate = old.pop("iterate")
    if release.version == 2:  # it kept the metric's scalars among those of the iterate
        assert iterate.pop("diagonal_age") == scalars.get("age")
        assert iterate.pop("dense_updates", None) == scalars.get("updates")
        assert metric == "full" or (metric == "caller") == old["preconditioned"]
    if release.version == 3:  # it had lists for them, which the sequels check
        assert list(old.pop("metric")) == [metric]
    assert new["iterate"].items() >= iterate.items()
    assert new.items() >= old.items()


@for_each(lambda release: release.runs.RUNS if release.next_points else [])
def test_a_checkpoint_goes_on_where_the_release_did(release, name, tmp_path):
    path, again = release.folder / f"{name}.npz", tmp_path / "again.npz"
    State.load(path).save(again)
    # scalcg+ has changed since format 1, so only its pending trial is pinned there.
    is_outdated = release.version == 1 and "method" not in release.runs.RUNS[name][3]
    pinned = slice(1 if is_outdated else None)
    expected = np.array(release.sequel(name)[pinned])
    tolerance = 1e-5 if is_single(name) else 1e-9
    for state in (path, again):
        points = release.next_points(name, state)[pinned]
        assert_allclose(points, expected, rtol=0, atol=tolerance * abs(expected).max())


@pytest.mark.parametrize("kernels", ["portable", "fused"])
@for_each(stored_runs)
def test_a_checkpoint_resumes_by_itself_to_the_minimum(release, name, kernels, tmp_path):
    path = shutil.copy(release.folder / f"{name}.npz", tmp_path)
    cut = State.load(path).nit
    result = release.runs.solve(name, checkpoint=path, history=True, kernels=kernels)
    assert result.success
    assert result.history["nit"][0] == cut + 1
    assert State.load(path).nit == result.nit
    minimizer = release.runs.RUNS[name][2]
    if not np.ndim(minimizer):  # the later releases give the iteration there
        plain = {"precond": "identity", "memory": 40, "graph": None, "gtol": 1e-9}
        minimizer = release.runs.solve(name, **plain).x
    minimizer = entries(minimizer)
    tolerance = 1e-3 if is_single(name) else 1e-5
    assert_allclose(entries(result.x), minimizer, rtol=0, atol=tolerance * abs(minimizer).max())


@pytest.mark.parametrize("times", [1, 2])
@for_each(lambda release: release.results_in(release.unpickled()))
def test_a_pickled_result_resumes_as_its_checkpoint_does(release, name, times):
    result = release.results_in(release.unpickled())[name]
    if times == 2:
        result = pickle.loads(pickle.dumps(result))
    path = release.folder / f"{name}.npz"
    assert (result.status, result.backend.library) == (Status.MAXITER, "numpy")
    assert result.nit == result.state.nit == State.load(path).nit
    assert result.precond in contents(path)[0].get("metric", [result.precond])
    from_pickle = release.runs.solve(name, state=result.state)
    assert from_pickle.success
    assert_array_equal(entries(from_pickle.x), entries(release.runs.solve(name, state=path).x))


@for_each(lambda release: release.state_dicts)
def test_an_optimizers_state_dict(release, name):
    # Release 7dce5a7 left a NumPy float in some, which torch loads only when told to.
    has_numpy_float = release.name == "7dce5a7" and "graph" in name
    stored = torch.load(release.folder / f"{name}.pt", weights_only=not has_numpy_float)
    optimizer, _, closure = release.runs.optimizer_at(
        stored["x"].numpy(), *release.state_dicts[name]
    )
    optimizer.load_state_dict(stored["optimizer"])
    parameters = [p for group in optimizer.param_groups for p in group["params"]]
    if release.runs is runs_41eb725:  # it pinned no sequel, so the run goes to its end
        steps, expected, tolerance = 4, runs_41eb725.CENTRE, 1e-4
    else:
        steps, expected, tolerance = 1, release.sequel(name), 1e-8
        for group in optimizer.param_groups:
            group["max_iter"] = 2
    for _ in range(steps):
        optimizer.step(closure)
    x = torch.cat([p.detach().flatten() for p in parameters])
    assert_allclose(x, expected, rtol=0, atol=tolerance * np.abs(expected).max())
    assert optimizer.state[parameters[0]]["n_iter"] >= stored["optimizer"]["state"][0]["n_iter"] + 2


@pytest.mark.filterwarnings("ignore:WARNING. restart function is untested")  # ASE's, of any filter
@for_each(lambda release: getattr(release.runs, "RELAXATIONS", []))
def test_a_restart_file_of_ase(release, name, tmp_path):
    for path in release.folder.glob(f"{name}.*"):
        shutil.copy(path, tmp_path)
    atoms, optimizer = release.runs.relaxation_from(tmp_path, name)
    optimizer.step()
    assert_allclose(atoms.positions, release.sequel(name), rtol=0, atol=1e-6)
    assert optimizer.run(fmax=1e-3, steps=60)
