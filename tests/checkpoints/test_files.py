"""A checkpoint is the file that was meant, is always whole, and is never trusted when damaged."""

import os
import stat
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_equal

from scalcg_xp import State
from tests.checkpoints.test_checkpoints import run
from tests.objectives import run_script


def test_an_objective_that_changes_folder(tmp_path, monkeypatch):
    (tmp_path / "work").mkdir()
    monkeypatch.chdir(tmp_path)
    result = run(checkpoint="run.npz", callback=lambda x: os.chdir(tmp_path / "work"))
    assert State.load(tmp_path / "run.npz").nit == result.nit
    assert os.listdir(tmp_path / "work") == []


def test_a_link_stays_and_its_target_keeps_its_permissions(tmp_path):
    link, target = tmp_path / "link.npz", tmp_path / "target.npz"
    link.symlink_to(target)
    run(checkpoint=link, maxiter=2)
    target.chmod(0o640)
    run(checkpoint=link, maxiter=4)
    assert State.load(target).nit == 4
    run(maxiter=5).state.save(link)
    assert (link.is_symlink(), State.load(target).nit) == (True, 5)
    assert stat.S_IMODE(target.stat().st_mode) == 0o640


def test_several_writers_always_leave_a_whole_file(tmp_path):
    path = tmp_path / "run.npz"

    def write_and_read(_):
        return run(checkpoint=path, checkpoint_every=0, callback=lambda x: State.load(path))

    with ThreadPoolExecutor(4) as pool:
        assert all(result.success for result in pool.map(write_and_read, range(4)))
    assert os.listdir(tmp_path) == ["run.npz"]


def test_what_a_killed_writer_leaves_is_removed_by_the_next(tmp_path):
    state, path = run(maxiter=2).state, tmp_path / "run.npz"
    state.save(path)
    script = f"""
        import os
        from scalcg_xp import State
        os.fsync = lambda descriptor: os._exit(0)
        State.load({str(path)!r}).save({str(path)!r})
    """
    run_script(script)
    assert (len(os.listdir(tmp_path)), State.load(path).nit) == (2, 2)
    state.save(path)
    assert os.listdir(tmp_path) == ["run.npz"]


@pytest.mark.parametrize("seed", range(4))
def test_random_damage_is_refused_or_changes_nothing(tmp_path, seed):
    random, path = np.random.default_rng(seed), tmp_path / "run.npz"
    run(maxiter=3, checkpoint=path)
    whole, expected = path.read_bytes(), State.load(path)._plain()
    headers = [k for k in range(len(whole)) if whole.startswith((b"PK", b"\x93NUMPY"), k)]
    places = [*random.integers(len(whole), size=50), *random.choice(headers, 150)]
    refusals = 0
    for place in places:
        damaged = bytearray(whole)
        damaged[min(place + random.integers(80), len(whole) - 1)] ^= 1 << random.integers(8)
        path.write_bytes(damaged)
        try:
            found = State.load(path)._plain()
        except ValueError:
            refusals += 1
            with pytest.raises(ValueError, match=r"damaged|not a checkpoint"):
                run(checkpoint=path)
            assert path.read_bytes() == damaged
        else:
            assert_equal(found, expected)
    assert refusals > len(places) / 2


@pytest.mark.parametrize("fault", ["truncated", "no room"])
def test_a_fault_of_numbas_cache_costs_only_a_compilation(tmp_path, fault):
    source = "from scalcg_xp._basics.compiling import compiled\n@compiled\ndef twice(a): return 2*a"
    (tmp_path / "loops.py").write_text(source)
    # Python's own cache would be cut short by the limit, too.
    variables = {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONDONTWRITEBYTECODE": "1"}
    options = {"cwd": tmp_path, "env": os.environ | variables}
    use = "import loops; assert loops.twice(2) == 4; print(len(loops.twice.stats.cache_hits))"
    if fault == "no room":
        limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (99, 99))"
        run_script(f"{limit}; {use}", **options)
    else:
        run_script(use, **options)
        for file in tmp_path.glob("cache/*/*.nb?"):
            file.write_bytes(file.read_bytes()[:40])
    assert run_script(use, **options).stdout == "0\n"
    assert run_script(use, **options).stdout == "1\n"
