"""`fully_shard` on two gloo ranks, against the same run in one process."""

import json

import pytest
from numpy.testing import assert_allclose

from tests.objectives import run_python


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("shards")
    run_python("-m", "tests.torch_optimizer.fsdp_ranks", folder)
    return [json.loads((folder / f"{rank}.json").read_text()) for rank in range(2)]


@pytest.mark.parametrize("case", ["uneven", "wide", "empty", "bounds", "max_step"])
def test_it_matches_one_process_and_each_rank_holds_its_share(ranks, case):
    (first, whole), (second, _) = (rank[case] for rank in ranks)
    assert first["x"] == second["x"]
    assert_allclose(first["x"], whole["x"], atol=1e-8)
    assert first["held"] + second["held"] == whole["held"]
    if case == "wide":  # the last layer has one row, which the first rank holds
        assert 0.4 < second["held"] / whole["held"] < 0.5


def test_it_resumes_to_the_bit(ranks):
    assert ranks[0]["resumed"] == ranks[0]["uneven"][0]


def test_a_mesh_may_replicate_the_shards(ranks):
    assert_allclose(ranks[1]["replicated"]["x"], ranks[1]["uneven"][1]["x"], atol=1e-8)


def test_what_cannot_be_sharded_is_refused_on_every_rank(ranks):
    for rank in ranks:
        assert "cannot be split" in rank["full"]
        assert all("fully_shard" in message for message in rank["wrapper"])
