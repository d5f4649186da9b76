"""What users store with format 2 opens, whole. The files are never written again."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal, assert_equal

from scalcg_xp import Bounds, State
from scalcg_xp.optim import SCALCG
from tests.released.features import CENTRE, CUT, RUNS, optimizer_at, solve
from tests.released.test_stored import contents

FOLDER = Path(__file__).parent / "format-2"


def flat(x):
    return np.append(x["a"], x["b"]) if isinstance(x, dict) else x


@pytest.mark.parametrize("name", RUNS)
def test_a_checkpoint_loses_nothing_when_it_is_saved_again(name, tmp_path):
    State.load(FOLDER / f"{name}.npz").save(tmp_path / "again.npz")
    old, old_vectors = contents(FOLDER / f"{name}.npz")
    new, new_vectors = contents(tmp_path / "again.npz")
    assert old.pop("version") == 2
    assert new.pop("iterate").items() >= old.pop("iterate").items()
    assert new.items() >= old.items()
    assert_equal(new_vectors, old_vectors)


def test_the_files_hold_every_kind_of_vector():
    names = {name for path in FOLDER.glob("*.npz") for name in contents(path)[1]}
    assert names >= {"diagonal", "shadow", "mg", "s9", "y9"}


@pytest.mark.parametrize("name", RUNS)
def test_a_checkpoint_and_a_pickled_result_resume_alike(name):
    result = pickle.loads((FOLDER / "objects.pickle").read_bytes())["results"][name]
    from_file, from_pickle = (
        solve(name, state=state, history=True) for state in (FOLDER / f"{name}.npz", result.state)
    )
    assert from_file.success
    assert from_file.history["nit"][0] == result.nit + 1 == CUT + 1
    assert_array_equal(flat(from_file.x), flat(from_pickle.x))
    assert_allclose(flat(from_file.x), RUNS[name][2], atol=1e-5)


def test_the_other_things_that_can_be_pickled():
    stored = pickle.loads((FOLDER / "objects.pickle").read_bytes())
    assert (type(stored["bounds"]), stored["class"]) == (Bounds, SCALCG)
    assert_equal([stored["bounds"].lower, stored["bounds"].upper], [0, [0, 1, 2]])


def test_an_optimizers_state_dict():
    stored = torch.load(FOLDER / "optim.pt", weights_only=True)
    optimizer, parameter, closure = optimizer_at(stored["x"].numpy())
    optimizer.load_state_dict(stored["optimizer"])
    for _ in range(4):
        optimizer.step(closure)
    assert optimizer.state[parameter]["n_iter"] > stored["optimizer"]["state"][0]["n_iter"] == CUT
    assert_allclose(parameter.detach(), CENTRE, atol=1e-4)
