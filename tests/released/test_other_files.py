"""What single releases stored beyond the files that test_files.py reads for all of them."""

import io
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal, assert_equal

import scalcg_xp
from scalcg_xp import Bounds, State, Status, minimize, plot_history, problems
from scalcg_xp.optim import SCALCG
from tests.distributed.test_mpi import launch
from tests.objectives import run_script
from tests.released import runs_41eb725, runs_4532ed2, runs_99829ab
from tests.released.runs_4532ed2 import CENTRE, N, bowl
from tests.released.test_files import HERE, RELEASES, contents


@pytest.fixture(params=["as stored", "pickled again"])
def unpickled(request):
    def objects_of(release):
        objects = RELEASES[release].unpickled()
        return objects if request.param == "as stored" else pickle.loads(pickle.dumps(objects))

    return objects_of


def test_the_first_release_was_stored_in_mid_slide():
    header, vectors = contents(HERE / "4532ed2/mid_slide.npz")
    assert header["iterate"]["slides"] > 0
    assert set(vectors) == {*"xgdpq", "anchor"}


def test_no_conjugacy_is_lost():
    problem = problems.get("torsion", 100)
    state = State.load(HERE / "4532ed2/torsion.npz")
    assert (state.nit, state.nfev) == (5, 7)
    result = minimize(problem, problem.x0, jac=True, state=state)
    assert result.fun == pytest.approx(-0.4277449739, abs=1e-9)
    assert result.nit <= 16  # 15 distinct eigenvalues are excited


def test_the_checkpoints_of_two_ranks():
    script = (
        "from tests.released.runs_4532ed2 import *\n"
        f"r = on_two_ranks(state={str(HERE / '4532ed2/ranks.npz')!r}, history=True)\n"
        "assert r.success and r.history['nit'][0] == CUT + 1, r\n"
        "assert abs(r.x - CENTRE[SLICES[r.x.size > 7]]).max() < 1e-6"
    )
    job = launch(2, "-c", script)
    assert job.returncode == 0, job.stderr


@pytest.mark.parametrize("name", ["result", "through_scipy"])
def test_the_fields_of_the_first_result(unpickled, name):
    result = unpickled("4532ed2")[name]
    assert set(result) >= {
        *("x", "fun", "jac", "nit", "nfev", "njev", "nrestart", "status", "success", "message"),
        *("backend", "history", "state", "allvecs"),
    }
    assert (result.status, result.success, result["nit"]) == (
        Status.MAXITER,
        False,
        runs_4532ed2.CUT,
    )
    assert result.fun == pytest.approx(bowl(result.x)[0], rel=1e-14)
    assert_allclose(result.jac, bowl(result.x)[1], atol=1e-12)
    assert (result.backend.library, result.backend.kernels) == ("numpy", "portable")
    assert len(result.allvecs) == len(result.history["fun"]) == runs_4532ed2.CUT + 1
    assert "maxiter" in repr(result)
    assert len(plot_history(result).axes) == 2
    resumed, from_file = (
        minimize(bowl, np.zeros(N), jac=True, state=state)
        for state in (result.state, HERE / "4532ed2/mid_slide.npz")
    )
    assert_array_equal(resumed.x, from_file.x)
    assert_allclose(resumed.x, CENTRE, atol=1e-6)


def test_the_other_pickles_of_4532ed2(unpickled):
    stored = unpickled("4532ed2")
    intermediate, check = stored["intermediate"], stored["check"]
    assert (intermediate.nit, intermediate["estimated"]) == (runs_4532ed2.CUT, True)
    assert_array_equal(intermediate.x, stored["result"].allvecs[-1])
    assert check
    assert "matches" in check.message
    assert len(stored["names"]) == 7
    assert all(value is getattr(scalcg_xp, name) for name, value in stored["names"].items())


def test_the_results_and_the_state_of_41eb725(unpickled):
    stored = unpickled("41eb725")
    for result in (stored["results"]["diagonal"], stored["through_scipy"]):
        assert (result.status, result.nit, result.state.nit) == (
            Status.MAXITER,
            runs_41eb725.CUT,
            runs_41eb725.CUT,
        )
        assert (result.npairs > 9, result.backend.library) == (True, "numpy")
        assert result.fun == pytest.approx(runs_41eb725.valley(result.x)[0], rel=1e-14)
    assert stored["results"]["tree"].x["a"].shape == (2, 2)
    assert runs_41eb725.solve("diagonal", state=stored["state"]).success


def test_the_other_pickles_of_41eb725(unpickled):
    stored = unpickled("41eb725")
    assert (type(stored["bounds"]), stored["class"]) == (Bounds, SCALCG)
    assert_equal([stored["bounds"].lower, stored["bounds"].upper], [0, [0, 1, 2]])
    assert (stored["intermediate"].nit, stored["intermediate"].x.min()) == (runs_41eb725.CUT, -0.9)
    assert "matches" in stored["check"].message
    assert len(stored["names"]) == 8
    assert all(value is getattr(scalcg_xp, name) for name, value in stored["names"].items())
    assert stored["problems"] == [scalcg_xp.problems.get, scalcg_xp.problems.names]


def test_a_pickled_optimizer(unpickled):
    stored = unpickled("41eb725")
    optimizer = stored["optimizer"]
    (parameter,) = optimizer.param_groups[0]["params"]
    for _ in range(6):
        optimizer.step(runs_41eb725.closure_for(parameter))
    assert_allclose(parameter.detach(), CENTRE.clip(-0.9), atol=1e-4)


@pytest.mark.parametrize("release", ["4532ed2", "41eb725"])
def test_a_pickle_opens_before_the_package_is_imported(release):
    path = HERE / release / "objects.pickle"
    job = run_script(f"import pickle; print(pickle.load(open({str(path)!r}, 'rb'))['check'])")
    assert "matches" in job.stdout


def test_a_new_pickle_names_only_modules_that_never_move():
    named = set()

    class Recording(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(module)
            return super().find_class(module, name)

    Recording(io.BytesIO(pickle.dumps(RELEASES["41eb725"].unpickled()))).load()
    own = {module.removeprefix("scalcg_xp") for module in named if module.startswith("scalcg_xp")}
    assert own == {"", ".optim", ".problems", "._pickling"}


def test_pickled_results_keep_their_aux_and_their_carried_leaves(unpickled):
    stored = unpickled("7a34f79")
    assert_array_equal(stored["aux"].aux["residual"], stored["aux"].x - CENTRE)
    assert (stored["carried"].x["depth"], stored["carried"].jac["name"]) == (2, "valley")


@pytest.mark.parametrize(
    "path", ["99829ab/periodic.npz", "99829ab/periodic_window.npz", "7dce5a7/grid_periodic.npz"]
)
def test_a_kept_sum_is_still_kept(path):
    assert abs(runs_99829ab.solve("periodic", state=HERE / path).x.sum()) < 1e-11
