"""What users stored with release 7a34f79 opens whole, and goes on as it did there."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal, assert_equal

from scalcg_xp import State
from tests.released import runs_7a34f79 as runs
from tests.released.runs_7a34f79 import CENTRE, CUT, RUNS, flat, solve
from tests.released.test_files_4532ed2 import contents

FOLDER = Path(__file__).parent / "7a34f79"
SEQUELS = json.loads((FOLDER / "sequels.json").read_text())


def results():
    return pickle.loads((FOLDER / "objects.pickle").read_bytes())


@pytest.mark.parametrize("name", RUNS)
def test_a_checkpoint_loses_nothing_when_it_is_saved_again(name, tmp_path):
    State.load(FOLDER / f"{name}.npz").save(tmp_path / "again.npz")
    assert_equal(contents(tmp_path / "again.npz")[1], contents(FOLDER / f"{name}.npz")[1])
    assert_allclose(runs.next_points(name, tmp_path / "again.npz"), SEQUELS[name], rtol=1e-8)


def test_the_files_hold_every_kind_of_vector():
    names = {name for path in FOLDER.glob("*.npz") for name in contents(path)[1]}
    assert names >= {"inverse_hessian", "mg", "diagonal", "shadow", "s0", "y0"}


@pytest.mark.parametrize("name", RUNS)
def test_a_checkpoint_and_a_pickled_result_go_on_where_the_release_did(name):
    states = FOLDER / f"{name}.npz", results()[name].state
    for state in states:
        assert_allclose(runs.next_points(name, state), SEQUELS[name], rtol=1e-8)
    from_file, from_pickle = (solve(name, state=state) for state in states)
    assert from_file.success
    assert_array_equal(flat(from_file.x), flat(from_pickle.x))
    assert_allclose(flat(from_file.x), RUNS[name][2], atol=1e-5)


@pytest.mark.parametrize("again", [False, True])
def test_pickled_results_keep_their_aux_and_their_carried_leaves(again):
    stored = pickle.loads(pickle.dumps(results())) if again else results()
    assert_array_equal(stored["aux"].aux["residual"], stored["aux"].x - CENTRE)
    assert (stored["carried"].x["depth"], stored["carried"].jac["name"]) == (2, "valley")
    assert {result.nit for result in stored.values()} == {CUT}


@pytest.mark.parametrize("name", runs.OPTIMIZERS)
def test_a_state_dict_with_two_groups(name):
    stored = torch.load(FOLDER / f"optim_{name}.pt", weights_only=True)
    optimizer, (a, b), closure = runs.optimizer_at(stored["x"].numpy())
    optimizer.load_state_dict(stored["optimizer"])
    for group in optimizer.param_groups:
        group["max_iter"] = 2
    optimizer.step(closure)
    assert_allclose(np.append(a.detach(), b.detach()), SEQUELS[f"optim_{name}"], rtol=1e-8)
    assert optimizer.state[a]["n_iter"] == CUT + 2
