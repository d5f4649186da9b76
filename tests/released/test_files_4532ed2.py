"""What users stored with a release opens, whole. Each folder was written by the commit it names."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import scalcg_xp
from scalcg_xp import State, Status, minimize, plot_history, problems
from tests.distributed.test_mpi import launch
from tests.released.runs_4532ed2 import CENTRE, CUT, RUNS, N, bowl, points_after

FOLDER = Path(__file__).parent / "4532ed2"


def contents(path):
    with np.load(path) as archive:
        vectors = dict(archive)
    return json.loads(vectors.pop("header").tobytes()), vectors


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.npz")), ids=lambda path: path.stem)
def test_a_checkpoint_loses_nothing_when_it_is_saved_again(path, tmp_path):
    State.load(path).save(tmp_path / "again.npz")
    (old, old_vectors), (new, new_vectors) = contents(path), contents(tmp_path / "again.npz")
    assert old["version"] == 1
    assert new.pop("iterate").items() >= old.pop("iterate").items()
    assert new.items() >= (old | {"version": new["version"]}).items()
    renamed = {{"p": "s0", "q": "y0"}.get(name, name): old_vectors[name] for name in old_vectors}
    np.testing.assert_equal(new_vectors, renamed)


@pytest.mark.parametrize("name", RUNS)
def test_a_checkpoint_goes_on_where_the_release_did(name):
    expected = json.loads((FOLDER / "sequels.json").read_text())[name]
    points = points_after(name, FOLDER / f"{name}.npz", 3)
    # scalcg+ may improve from one release to the next, so only its pending trial is pinned.
    pinned = slice(None) if "method" in RUNS[name][3] else slice(1)
    assert_allclose(points[pinned], expected[pinned], rtol=1e-5 if name == "float32" else 1e-9)


@pytest.mark.parametrize("kernels", ["portable", "fused"])
@pytest.mark.parametrize("name", RUNS)
def test_a_checkpoint_resumes_by_itself(name, kernels, tmp_path):
    objective, x0, minimiser, keywords = RUNS[name]
    path = shutil.copy(FOLDER / f"{name}.npz", tmp_path)
    result = minimize(
        objective, x0, jac=True, checkpoint=path, history=True, kernels=kernels, **keywords
    )
    assert result.success
    assert result.history["nit"][0] == CUT + 1
    assert_allclose(result.x, minimiser, rtol=1e-2 if name == "float32" else 1e-3)
    assert State.load(path).nit == result.nit


def test_the_pinned_run_is_in_mid_slide():
    header, vectors = contents(FOLDER / "mid_slide.npz")
    assert header["iterate"]["slides"] > 0
    assert set(vectors) == {*"xgdpq", "anchor"}


def test_no_conjugacy_is_lost():
    problem = problems.get("torsion", 100)
    state = State.load(FOLDER / "torsion.npz")
    assert (state.nit, state.nfev) == (5, 7)
    result = minimize(problem, problem.x0, jac=True, state=state)
    assert result.fun == pytest.approx(-0.4277449739, abs=1e-9)
    assert result.nit <= 16  # 15 distinct eigenvalues are excited


def test_the_checkpoints_of_two_ranks():
    script = (
        "from tests.released.runs_4532ed2 import *\n"
        f"r = on_two_ranks(state={str(FOLDER / 'ranks.npz')!r}, history=True)\n"
        "assert r.success and r.history['nit'][0] == CUT + 1, r\n"
        "assert abs(r.x - CENTRE[SLICES[r.x.size > 7]]).max() < 1e-6"
    )
    job = launch(2, "-c", script)
    assert job.returncode == 0, job.stderr


@pytest.fixture(params=["as stored", "pickled again"])
def stored(request):
    objects = pickle.loads((FOLDER / "objects.pickle").read_bytes())
    return objects if request.param == "as stored" else pickle.loads(pickle.dumps(objects))


@pytest.mark.parametrize("name", ["result", "through_scipy"])
def test_a_pickled_result(stored, name):
    result = stored[name]
    assert set(result) >= {
        *("x", "fun", "jac", "nit", "nfev", "njev", "nrestart", "status", "success", "message"),
        *("backend", "history", "state", "allvecs"),
    }
    assert (result.status, result.success, result["nit"]) == (Status.MAXITER, False, CUT)
    assert result.fun == pytest.approx(bowl(result.x)[0], rel=1e-14)
    assert_allclose(result.jac, bowl(result.x)[1], atol=1e-12)
    assert (result.backend.library, result.backend.kernels) == ("numpy", "portable")
    assert len(result.allvecs) == len(result.history["fun"]) == CUT + 1
    assert "maxiter" in repr(result)
    assert len(plot_history(result).axes) == 2
    resumed, from_file = (
        minimize(bowl, np.zeros(N), jac=True, state=state)
        for state in (result.state, FOLDER / "mid_slide.npz")
    )
    assert_array_equal(resumed.x, from_file.x)
    assert_allclose(resumed.x, CENTRE, atol=1e-6)


def test_the_other_things_that_can_be_pickled(stored):
    intermediate, check = stored["intermediate"], stored["check"]
    assert (intermediate.nit, intermediate["estimated"]) == (CUT, True)
    assert_array_equal(intermediate.x, stored["result"].allvecs[-1])
    assert check
    assert "matches" in check.message
    assert len(stored["names"]) == 7
    assert all(value is getattr(scalcg_xp, name) for name, value in stored["names"].items())
