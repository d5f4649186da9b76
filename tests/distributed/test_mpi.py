"""Slices are uneven, and the middle one of three is empty. Trouble strikes the last rank."""

import json
import subprocess
import sys

import numpy as np
import pytest

from gpu_bench.commands.scaling import mpiexec
from scalcg_xp import minimize, problems
from tests.objectives import ROOT


def launch(ranks, *arguments):
    command = [mpiexec(), "-n", str(ranks), sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=180, cwd=ROOT)


@pytest.fixture(scope="module", params=[1, 2, 3])
def outcomes(request, tmp_path_factory):
    job = launch(
        request.param,
        ROOT / "tests" / "distributed" / "mpi_ranks.py",
        tmp_path_factory.mktemp("mpi"),
    )
    assert job.returncode == 0, job.stderr
    return json.loads(job.stdout)


def agreed(outcome):
    assert all(json.dumps(own) == json.dumps(outcome[0]) for own in outcome)
    return outcome[0]


@pytest.mark.parametrize("kernels", ["portable", "fused"])
@pytest.mark.parametrize("method", ["scalcg+", "scalcg", "hager-zhang"])
def test_ranks_agree_and_match_one_process(outcomes, method, kernels):
    split, alone = agreed(outcomes[f"{method} {kernels}"]), outcomes[f"alone {method}"][0]
    assert split["nit"] == alone["nit"]
    assert split["fun"] == pytest.approx(alone["fun"], rel=1e-13)
    np.testing.assert_allclose(split["x"], alone["x"], atol=1e-9)


def test_a_preconditioner_on_each_ranks_slice(outcomes):
    outcome = agreed(outcomes["preconditioned"])
    assert outcome["status"] == "CONVERGED"
    assert outcome["nfev"] < outcomes["whole"][0]["nfev"]
    assert "not positive definite" in agreed(outcomes["bad preconditioner"])["error"]


@pytest.mark.parametrize("kernels", ["portable", "fused"])
def test_bounds_that_only_the_last_rank_has(outcomes, kernels):
    outcome = agreed(outcomes[f"bounded {kernels}"])
    assert outcome["status"] == "CONVERGED"
    np.testing.assert_allclose(outcome["x"][:35], 1, atol=1e-6)
    assert outcome["x"][35:] == [0.5] * 5


def test_max_step_shortens_every_slice_alike(outcomes):
    split, alone = agreed(outcomes["max_step"]), outcomes["max_step alone"][0]
    assert split["nit"] == alone["nit"] >= 20
    np.testing.assert_allclose(split["x"], alone["x"], atol=1e-9)


def test_a_diagonal_is_fitted_on_all_ranks_together(outcomes):
    outcome = agreed(outcomes["fitted diagonal"])
    assert (outcome["status"], outcome["nfev"] < 150) == ("CONVERGED", True)
    np.testing.assert_allclose(outcome["x"], 1, atol=1e-4)


def test_a_dense_matrix_is_refused_on_several_ranks(outcomes):
    error = agreed(outcomes["full memory"]).get("error", "")
    assert ("cannot be split over ranks" in error) == (len(outcomes["full memory"]) > 1)


def test_one_small_collective_per_evaluation(outcomes):
    small, large = agreed(outcomes["small collectives"]), agreed(outcomes["large collectives"])
    assert small["nfev"] < large["nfev"]
    # A run that is cut short after a slide counts the zeros of its last gradient.
    assert abs(small["set-up"] - large["set-up"]) <= 1
    for run in (small, large):
        assert len(run["sizes"]) == run["nfev"]
        assert max(run["sizes"]) <= 8 * (22 + 4 * 4)
    assert large["renewals"] == 1


def test_each_rank_gives_the_edges_among_its_own_rows(outcomes):
    graph, diagonal, some = (agreed(outcomes[f"graph{k}"]) for k in ("", ", diagonal", ", on some"))
    assert graph["precond"] == "graph"
    assert graph["nfev"] < 0.4 * diagonal["nfev"]
    for run in (graph, some):
        assert run["success"]
        assert run["fun"] == pytest.approx(diagonal["fun"], rel=1e-7)


def test_each_rank_filters_its_own_rows(outcomes):
    grid, diagonal, cramped = (
        agreed(outcomes[f"grid{k}"]) for k in ("", ", diagonal", ", no room")
    )
    assert [run["precond"] for run in (grid, diagonal, cramped)] == ["grid", "diagonal", "diagonal"]
    assert grid["nfev"] < 0.6 * diagonal["nfev"]
    for run in (grid, cramped):
        assert run["success"]
        assert run["fun"] == pytest.approx(diagonal["fun"], rel=1e-5)
        assert abs(run["drift"]) < 1e-9


def test_adding_up_the_ranks_gives_no_warning(outcomes):
    assert agreed(outcomes["opposite infinities"]).get("status") == "NOT_FINITE"


def test_a_nan_in_one_trial_is_survived(outcomes):
    for name in ("whole", "nan in a trial"):
        assert agreed(outcomes[name])["status"] == "CONVERGED"
        np.testing.assert_allclose(outcomes[name][0]["x"], 1, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "status", "nit"),
    [
        ("nan at x0", "NOT_FINITE", 0),
        ("callback stops", "CALLBACK", 2),
        ("time limit", "MAXTIME", 0),
    ],
)
def test_one_rank_stops_all(outcomes, name, status, nit):
    outcome = agreed(outcomes[name])
    assert (outcome["status"], outcome["nit"]) == (status, nit)
    assert f"came from rank {len(outcomes[name]) - 1}." in outcome["message"]


@pytest.mark.parametrize(
    ("name", "why"),
    [
        ("bad x0", "array of numbers"),
        ("bad option", "gtol must be"),
        ("bad gradient", "shape (99,)"),
        ("bad bounds", "no number lies between"),
        ("no room at all", "MemoryError('full')"),
        ("raises", "KeyError('lost')"),
        ("callback raises", "KeyError('lost')"),
        ("last callback raises", "KeyError('lost')"),
    ],
)
def test_an_error_on_one_rank_is_raised_on_all(outcomes, name, why):
    for outcome in outcomes[name]:
        assert why in outcome["error"]
        assert f"rank {len(outcomes[name]) - 1}" in outcome["error"]


def test_all_ranks_give_up_pairs_if_one_has_no_room(outcomes):
    outcome = agreed(outcomes["no room for a pair"])
    assert outcome["status"] == "CONVERGED"
    assert "at most 2 of its 40 pairs" in outcome["message"]


def test_ranks_that_disagree_are_told(outcomes):
    assert "x0 is empty" in agreed(outcomes["all empty"])["error"]
    for name, why in (
        ("different limits", "differ in the tolerances or limits"),
        ("mixed checkpoints", "rank 0 at iteration 4"),
        ("missing checkpoint", "missing"),
    ):
        several = len(outcomes[name]) > 1
        assert (why in agreed(outcomes[name]).get("error", "")) == several


def test_checkpoints_resume_after_a_failure(outcomes):
    assert agreed(outcomes["resumed"])["x"] == outcomes["whole"][0]["x"]


def test_only_rank_0_shows_progress(outcomes):
    assert [own["shown"] for own in outcomes["progress"]] == [True, False, False][
        : len(outcomes["progress"])
    ]


def test_a_failure_while_the_others_wait_inside_the_objective():
    job = launch(2, ROOT / "tests" / "distributed" / "mpi_ranks.py", "stuck")
    assert job.returncode != 0
    assert "rank 1 failed (KeyError('lost'))" in job.stderr


@pytest.mark.parametrize("ranks", [1, 3])
def test_the_example_solves_the_built_in_torsion_problem(ranks):
    job = launch(ranks, ROOT / "examples" / "torsion_mpi.py", 20)
    assert job.returncode == 0, job.stderr
    problem = problems.get("torsion", 400)
    assert f"f = {minimize(problem, problem.x0, jac=True).fun:.8f}" in job.stdout
