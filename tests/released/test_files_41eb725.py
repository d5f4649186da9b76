"""What users stored with release 41eb725, in checkpoint format 2, opens whole."""

import io
import json
import pickle
from pathlib import Path

import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal, assert_equal

import scalcg_xp
from scalcg_xp import Bounds, State, Status
from scalcg_xp.optim import SCALCG
from tests.objectives import run_script
from tests.released import runs_41eb725 as runs
from tests.released.runs_41eb725 import CENTRE, CUT, RUNS, flat, solve
from tests.released.test_files_4532ed2 import contents

FOLDER = Path(__file__).parent / "41eb725"
FOLDERS = FOLDER, FOLDER.with_name("format-2")
EACH_CHECKPOINT = pytest.mark.parametrize(
    "path",
    [path for folder in FOLDERS for path in sorted(folder.glob("*.npz"))],
    ids=lambda path: f"{path.parent.name}-{path.stem}",
)


def unpickled(folder):
    return pickle.loads((folder / "objects.pickle").read_bytes())


@EACH_CHECKPOINT
def test_a_checkpoint_loses_nothing_when_it_is_saved_again(path, tmp_path):
    State.load(path).save(tmp_path / "again.npz")
    (old, old_vectors), (new, new_vectors) = contents(path), contents(tmp_path / "again.npz")
    assert old.pop("version") == 2
    (name, scalars), iterate = new["metric"].popitem(), old.pop("iterate")
    assert iterate.pop("diagonal_age") == scalars.get("age")
    assert (name == "caller") == old["preconditioned"]
    assert new.pop("iterate").items() >= iterate.items()
    assert new.items() >= old.items()
    assert_equal(new_vectors, old_vectors)


def test_the_files_hold_every_run_and_every_kind_of_vector():
    assert {path.stem for path in FOLDER.glob("*.npz")} == set(RUNS)
    names = {name for path in FOLDER.glob("*.npz") for name in contents(path)[1]}
    assert names >= {"diagonal", "shadow", "mg", "s9", "y9"}


@pytest.mark.parametrize("name", RUNS)
def test_a_checkpoint_goes_on_where_the_release_did(name):
    expected = json.loads((FOLDER / "sequels.json").read_text())[name]
    assert_allclose(runs.next_point(name, FOLDER / f"{name}.npz"), expected, rtol=1e-9)


@EACH_CHECKPOINT
def test_a_checkpoint_and_a_pickled_result_resume_alike(path):
    result = unpickled(path.parent)["results"][path.stem]
    from_file, from_pickle = (
        solve(path.stem, state=state, history=True) for state in (path, result.state)
    )
    assert from_file.success
    assert from_file.history["nit"][0] == result.nit + 1 == CUT + 1
    assert_array_equal(flat(from_file.x), flat(from_pickle.x))
    assert_allclose(flat(from_file.x), RUNS[path.stem][2], atol=1e-5)


@pytest.fixture(params=["as stored", "pickled again"])
def stored(request):
    objects = unpickled(FOLDER)
    return objects if request.param == "as stored" else pickle.loads(pickle.dumps(objects))


def test_pickled_results_and_states(stored):
    for result in (stored["results"]["diagonal"], stored["through_scipy"]):
        assert (result.status, result.nit, result.state.nit) == (Status.MAXITER, CUT, CUT)
        assert (result.npairs > 9, result.backend.library) == (True, "numpy")
        assert result.fun == pytest.approx(runs.valley(result.x)[0], rel=1e-14)
    assert stored["results"]["tree"].x["a"].shape == (2, 2)
    assert solve("diagonal", state=stored["state"]).success


def test_the_other_things_that_can_be_pickled(stored):
    assert (type(stored["bounds"]), stored["class"]) == (Bounds, SCALCG)
    assert_equal([stored["bounds"].lower, stored["bounds"].upper], [0, [0, 1, 2]])
    assert (stored["intermediate"].nit, stored["intermediate"].x.min()) == (CUT, -0.9)
    assert "matches" in stored["check"].message
    assert len(stored["names"]) == 8
    assert all(value is getattr(scalcg_xp, name) for name, value in stored["names"].items())
    assert stored["problems"] == [scalcg_xp.problems.get, scalcg_xp.problems.names]


def test_a_pickled_optimizer(stored):
    optimizer = stored["optimizer"]
    (parameter,) = optimizer.param_groups[0]["params"]
    for _ in range(6):
        optimizer.step(runs.closure_for(parameter))
    assert_allclose(parameter.detach(), CENTRE.clip(-0.9), atol=1e-4)


@pytest.mark.parametrize("release", ["4532ed2", "41eb725"])
def test_a_pickle_opens_before_the_package_is_imported(release):
    path = FOLDER.with_name(release) / "objects.pickle"
    job = run_script(f"import pickle; print(pickle.load(open({str(path)!r}, 'rb'))['check'])")
    assert "matches" in job.stdout


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_an_optimizers_state_dict(folder):
    stored = torch.load(folder / "optim.pt", weights_only=True)
    optimizer, parameter, closure = runs.optimizer_at(stored["x"].numpy())
    optimizer.load_state_dict(stored["optimizer"])
    for _ in range(4):
        optimizer.step(closure)
    assert optimizer.state[parameter]["n_iter"] > stored["optimizer"]["state"][0]["n_iter"] == CUT
    assert_allclose(parameter.detach(), CENTRE, atol=1e-4)


def test_a_new_pickle_names_only_modules_that_never_move():
    named = set()

    class Recording(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(module)
            return super().find_class(module, name)

    Recording(io.BytesIO(pickle.dumps(unpickled(FOLDER)))).load()
    own = {module.removeprefix("scalcg_xp") for module in named if module.startswith("scalcg_xp")}
    assert own == {"", ".optim", ".problems", "._pickling"}
