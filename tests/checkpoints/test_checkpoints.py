import json
import os
import signal

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from scalcg_xp import State, minimize, problems
from scalcg_xp._basics.arrays import to_host
from scalcg_xp._kernels.portable import formulas
from tests.objectives import quadratic, run_script, scaled

PROBLEM = problems.get("torsion", 100)


def run(**keywords):
    return minimize(PROBLEM, PROBLEM.x0, jac=True, **keywords)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.npz"


def test_a_file_moves_between_backends(site, path):
    problem = site.problem("torsion", 100)
    run(maxiter=3, checkpoint=path)
    site.minimize(problem, problem.x0, maxiter=6, checkpoint=path)
    assert State.load(path).nit == 6
    assert_allclose(to_host(run(maxiter=9, state=path).x), run(maxiter=9).x, atol=1e-4)


def test_it_is_written_at_the_start_periodically_and_at_the_end(path):
    def nits_on_disk(**keywords):
        seen = []
        run(
            maxiter=3,
            checkpoint=path,
            callback=lambda x: seen.append(State.load(path).nit),
            **keywords,
        )
        seen.append(State.load(path).nit)
        path.unlink()
        return seen

    assert nits_on_disk() == [0, 0, 0, 3]
    assert nits_on_disk(checkpoint_every=0) == [1, 2, 3, 3]
    assert not list(path.parent.iterdir())


def rewritten(path, **changes):
    with np.load(path) as archive:
        members = dict(archive)
    header = json.loads(members["header"].tobytes()) | changes.pop("header", {})
    members |= changes | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}
    np.savez(path, **members)


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


def other_size(path):
    path.unlink()
    minimize(quadratic, np.zeros(5), jac=True, checkpoint=path)


DAMAGE = {
    "truncated": (lambda path: path.write_bytes(path.read_bytes()[:-900]), "truncated"),
    "empty": (lambda path: path.write_bytes(b""), "truncated"),
    "flipped": (flip_a_bit, "damaged"),
    "text": (lambda path: path.write_text("my thesis"), "not a scalcg_xp checkpoint"),
    "other npz": (lambda path: np.savez(path, x=np.ones(3)), "not a scalcg_xp checkpoint"),
    "pickled": (lambda path: rewritten(path, x=np.array([{}])), "not a scalcg_xp checkpoint"),
    "short vector": (lambda path: rewritten(path, g=np.ones(3)), "not all 100 real numbers"),
    "newer": (lambda path: rewritten(path, header={"version": 99}), "newer.*Upgrade"),
    "bad pairs": (lambda path: rewritten(path, header={"memory": {"order": [1]}}), "damaged"),
    "other size": (other_size, r"shape \(5,\).*shape \(100,\)"),
    "other method": (lambda path: rewritten(path, header={"method": "scg"}), "method='scg'"),
}


@pytest.mark.parametrize("kind", DAMAGE)
def test_a_bad_file_is_refused_and_left_alone(path, kind):
    damage, message = DAMAGE[kind]
    state = run(maxiter=3, checkpoint=path).state
    damage(path)
    before = path.read_bytes()
    for keywords in ({"state": path}, {"checkpoint": path}, {"checkpoint": path, "state": state}):
        with pytest.raises(ValueError, match=message):
            run(**keywords)
    assert path.read_bytes() == before


def test_save_overwrites_only_checkpoints(path):
    path.write_text("my thesis")
    with pytest.raises(ValueError, match="not a scalcg_xp checkpoint"):
        run(maxiter=1).state.save(path)
    assert path.read_text() == "my thesis"


def test_a_run_from_another_x0_is_not_resumed_by_accident(path):
    run(maxiter=3, checkpoint=path)
    with pytest.raises(ValueError, match="another x0"):
        minimize(PROBLEM, 2 * PROBLEM.x0, jac=True, checkpoint=path)
    assert minimize(PROBLEM, 2 * PROBLEM.x0, jac=True, state=path, checkpoint=path).success


@pytest.mark.parametrize("maxiter", [2, None])
@pytest.mark.parametrize("offset", [-50, 50])
def test_the_state_of_another_objective_gives_no_false_result(solve, maxiter, offset):
    state = solve(quadratic, np.zeros(5), maxiter=maxiter).state
    shifted = scaled(lambda x: quadratic(x - 2), offset=offset)
    result = solve(shifted, np.zeros(5), state=state)
    assert_allclose(result.x, 3, atol=1e-5)
    assert result.fun == shifted(result.x)[0]


def test_paths_that_do_not_work(path):
    with pytest.raises(FileNotFoundError, match="no checkpoint file"):
        run(state=path)
    with pytest.raises(OSError, match="Cannot write the checkpoint"):
        run(checkpoint=path / "nowhere" / "run.npz")
    with pytest.raises(TypeError, match=r"res\.state"):
        run(state=run(maxiter=1))
    with pytest.raises(ValueError, match="counts the whole run"):
        run(state=run(maxiter=5).state, maxfev=3)


def test_a_full_disk_does_not_end_the_run(path, monkeypatch):
    def no_space(descriptor):
        raise OSError(28, "No space left on device")

    def fill_the_disk(intermediate_result):
        if intermediate_result.nit == 2:
            monkeypatch.setattr(os, "fsync", no_space)

    with pytest.warns(RuntimeWarning, match="No space left"):
        assert run(checkpoint=path, checkpoint_every=0, callback=fill_the_disk).success
    assert State.load(path).nit == 2


@pytest.fixture
def ordinary_ctrl_c():
    """A shell starts background jobs with Ctrl-C ignored."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


def test_ctrl_c_in_the_middle_of_an_update_waits_for_it(path, monkeypatch, ordinary_ctrl_c):
    turn, turns = formulas.advance, []

    def interrupted(*arguments):
        turns.append(None)
        if len(turns) == 5:
            signal.raise_signal(signal.SIGINT)
        return turn(*arguments)

    monkeypatch.setattr(formulas, "advance", interrupted)
    with pytest.raises(KeyboardInterrupt):
        run(checkpoint=path)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert State.load(path).nit == 4
    assert_array_equal(run(checkpoint=path).x, run().x)


@pytest.mark.parametrize(("name", "code", "nit"), [("SIGKILL", -9, 3), ("SIGTERM", 143, 4)])
def test_a_process_killed_in_the_middle_of_a_write(path, name, code, nit):
    job = run_script(
        f"""
        import os, signal
        import numpy as np
        from scalcg_xp import minimize, problems

        save, saves = np.save, []

        def dying(file, array, **keywords):
            saves.append(array.dtype == np.uint8)  # True for a header
            if sum(saves) == 5 and saves[-3]:
                os.kill(os.getpid(), signal.{name})
            save(file, array, **keywords)

        np.save = dying
        p = problems.get("torsion", 100)
        minimize(p, p.x0, jac=True, checkpoint={str(path)!r}, checkpoint_every=0)
        """,
        check=False,
    )
    assert job.returncode == code, job.stderr
    assert State.load(path).nit == nit
    assert_array_equal(run(checkpoint=path).x, run().x)
    assert list(path.parent.iterdir()) == [path]
