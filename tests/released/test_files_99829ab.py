"""What users stored with release 99829ab opens whole, and goes on as it did there."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal, assert_equal

from scalcg_xp import State
from tests.released import runs_99829ab as runs
from tests.released.runs_99829ab import RUNS, flat, solve
from tests.released.test_files_4532ed2 import contents

FOLDER = Path(__file__).parent / "99829ab"
SEQUELS = json.loads((FOLDER / "sequels.json").read_text())


def results():
    return pickle.loads((FOLDER / "objects.pickle").read_bytes())


@pytest.mark.parametrize("name", RUNS)
def test_a_checkpoint_loses_nothing_when_it_is_saved_again(name, tmp_path):
    State.load(FOLDER / f"{name}.npz").save(tmp_path / "again.npz")
    assert_equal(contents(tmp_path / "again.npz")[1], contents(FOLDER / f"{name}.npz")[1])
    assert_allclose(runs.next_points(name, tmp_path / "again.npz"), SEQUELS[name], atol=1e-8)


def test_the_files_hold_every_kind_of_array():
    names = {name for path in FOLDER.glob("*.npz") for name in contents(path)[1]}
    assert names >= {"window_s", "factor0_log_p", "factor0_log_d", "factor1_axis1"}


@pytest.mark.parametrize("name", RUNS)
def test_a_checkpoint_and_a_pickled_result_go_on_where_the_release_did(name):
    stored = results()[name]
    states = FOLDER / f"{name}.npz", stored.state
    for state in states:
        assert_allclose(runs.next_points(name, state), SEQUELS[name], atol=1e-8)
    from_file, from_pickle = (solve(name, state=state) for state in states)
    assert from_file.success
    assert stored.precond in (from_file.precond, "diagonal")
    assert_array_equal(flat(from_file.x), flat(from_pickle.x))
    assert_allclose(flat(from_file.x), flat(solve(name, precond="identity").x), atol=1e-4)


@pytest.mark.parametrize("name", ["periodic", "periodic_window"])
def test_a_kept_sum_is_still_kept(name):
    assert abs(solve(name, state=FOLDER / f"{name}.npz").x.sum()) < 1e-11


def test_a_state_dict_with_factors():
    stored = torch.load(FOLDER / "optim.pt", weights_only=True)
    optimizer, (weight, bias), closure = runs.optimizer_at(stored["x"].numpy())
    optimizer.load_state_dict(stored["optimizer"])
    assert "factor0_axis1" in optimizer.state[weight]["run"]["vectors"]
    optimizer.param_groups[0]["max_iter"] = 2
    optimizer.step(closure)
    assert_allclose(np.append(weight.detach(), bias.detach()), SEQUELS["optim"], atol=1e-8)
