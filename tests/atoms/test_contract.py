"""What ASE's users expect of any of its optimizers."""

import copy
import io
import os
import pickle

import numpy as np
import pytest
from ase import Atoms
from ase.calculators.emt import EMT
from ase.filters import Filter, FrechetCellFilter
from ase.io import read
from ase.mep import NEB
from ase.optimize import LBFGS
from ase.optimize.basin import BasinHopping
from ase.optimize.optimize import Optimizer, RestartError
from ase.utils.abc import Optimizable

from scalcg_xp.ase import SCALCG
from tests.atoms.systems import Counted, alloy, fmax, rattled, relaxed, slab, water
from tests.objectives import run_python


def test_what_it_logs_and_writes_was_evaluated(tmp_path):
    atoms, log, seen = slab(), io.StringIO(), []
    with SCALCG(atoms, logfile=log, trajectory=tmp_path / "run.traj") as optimizer:
        assert isinstance(optimizer, Optimizer)
        optimizer.attach(lambda: seen.append(optimizer.nsteps), interval=2)
        assert optimizer.run(fmax=0.01)
    frames, lines = read(tmp_path / "run.traj", ":"), log.getvalue().splitlines()[1:]
    assert len(frames) == len(lines) == optimizer.nsteps + 1
    assert atoms.calc.calls <= len(frames) + 2
    assert seen == list(range(0, len(frames), 2))
    for frame, line in zip(frames, lines, strict=True):
        stored, frame.calc = frame.get_forces(), EMT()
        assert stored == pytest.approx(frame.get_forces(), abs=1e-9)
        logged = [float(word) for word in line.split()[-2:]]
        assert logged == pytest.approx([frame.get_potential_energy(), fmax(frame)], abs=1e-6)


def test_runs_in_pieces_take_the_path_of_one():
    whole, pieces = slab(), slab()
    relaxed(whole)
    optimizer = SCALCG(pieces, logfile=None)
    assert not optimizer.run(fmax=1e-3, steps=2)
    assert list(optimizer.irun(fmax=1e-3, steps=1)) == [False, False]
    assert optimizer.nsteps == 3
    assert optimizer.run(fmax=0.05)
    assert optimizer.run(fmax=1e-3)
    assert pieces.calc.calls == whole.calc.calls
    assert pieces.positions == pytest.approx(whole.positions, abs=1e-12)


@pytest.mark.parametrize("maxstep", [0.01, None])
@pytest.mark.parametrize("has_cell", [False, True])
def test_no_call_is_farther_than_maxstep_from_the_last_step(maxstep, has_cell):
    atoms, ends, lengths = rattled(alloy(), 1, 0.25), [], []

    def rows():
        return np.vstack([atoms.positions, atoms.cell])

    optimizer = SCALCG(FrechetCellFilter(atoms) if has_cell else atoms, None, None, None, maxstep)
    optimizer.attach(lambda: ends.append(rows()))
    atoms.calc.spoil = lambda *_: ends and lengths.append(np.linalg.norm(rows() - ends[-1], axis=1))
    optimizer.run(fmax=0.01, steps=30)
    assert np.max(lengths) == pytest.approx(maxstep or 0.2, rel=0.06 if has_cell else 1e-9)


@pytest.mark.parametrize("steps", [1, 4])
@pytest.mark.parametrize("build", [slab, water])
def test_a_restart_file_carries_the_run_on(tmp_path, build, steps):
    whole, first, path = build(), build(), tmp_path / "restart.json"
    relaxed(whole)
    SCALCG(first, path, None, tmp_path / "run.traj").run(1e-3, steps)
    second = read(tmp_path / "run.traj")
    second.calc = Counted()
    assert SCALCG(second, path, None).run(1e-3)
    assert first.calc.calls + second.calc.calls == whole.calc.calls + 1
    assert second.positions == pytest.approx(whole.positions, abs=1e-6)


def test_a_restart_file_of_something_else_is_refused_and_kept(tmp_path):
    for optimizer, cause in (LBFGS, "another optimizer"), (SCALCG, "other atoms"):
        optimizer(water(), restart=(path := tmp_path / cause), logfile=None).run(steps=2)
        before = path.read_text()
        with pytest.raises(RestartError, match=f"{cause}.*Delete it"):
            SCALCG(slab(), restart=path)
        assert path.read_text() == before


CHANGES = {
    "rattle": lambda atoms: atoms.rattle(0.05, seed=5),
    "shift": lambda atoms: atoms.translate([3, 4, 0]) or atoms.wrap(),
    "strain": lambda atoms: atoms.set_cell(atoms.cell * 1.02, scale_atoms=True),
    "release": lambda atoms: atoms.set_constraint(),
    "remove": lambda atoms: atoms.pop(),
    "substitute": lambda atoms: atoms.numbers.put(-1, 47),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("steps", [2, 50])
def test_the_caller_may_change_the_atoms_between_runs(change, steps):
    atoms = slab()
    optimizer = SCALCG(atoms, logfile=None)
    optimizer.run(0.01, steps)
    CHANGES[change](atoms)
    fresh = atoms.copy()
    fresh.calc, atoms.calc = Counted(), Counted()
    energy, calls = relaxed(fresh)
    assert optimizer.run(1e-3, calls + 4)
    assert atoms.get_potential_energy() == pytest.approx(energy, abs=1e-4)


def test_it_takes_the_arguments_of_lbfgs():
    options = {"memory": 2, "damping": 1.0, "alpha": 70.0, "use_line_search": False}
    assert SCALCG(slab(), logfile=None, loginterval=2, **options).run(0.01, 20)
    with pytest.raises(ValueError, match="memory"):
        SCALCG(slab(), memory=-1)


def test_it_serves_basin_hopping(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with BasinHopping(water(), optimizer=SCALCG, fmax=1e-3, dr=0.01) as hopping:
        hopping.run(1)
    assert hopping.get_minimum()[0] == pytest.approx(relaxed(water())[0], abs=1e-4)


def test_a_band_is_refused_before_any_call_or_file(tmp_path):
    images, path = [slab(seed) for seed in range(3)], tmp_path / "band.traj"
    path.write_text("kept")
    with pytest.raises(TypeError, match=r"NEB.*FIRE"):
        SCALCG(NEB(images, method="improvedtangent"), trajectory=path)
    assert (path.read_text(), images[1].calc.calls) == ("kept", 0)


@pytest.mark.parametrize("maxstep", [0, -1, np.nan])
def test_a_bad_maxstep(maxstep):
    with pytest.raises(ValueError, match="maxstep must be a positive length"):
        SCALCG(water(), maxstep=maxstep)


@pytest.mark.parametrize("atoms", [Atoms("Cu"), Atoms("Cu2", [(0, 0, 0), (0, 0, 40)])])
def test_atoms_without_forces_stay(atoms):
    before, atoms.calc = atoms.get_positions(), EMT()
    SCALCG(atoms, logfile=None).run(fmax=0.0, steps=2)
    assert (atoms.positions == before).all()


def test_an_unreachable_fmax_ends_at_the_steps():
    atoms = water()
    energy, _ = relaxed(water(), tolerance=1e-6)
    assert not SCALCG(atoms, logfile=None).run(fmax=0.0, steps=60)
    assert atoms.get_potential_energy() == pytest.approx(energy, abs=1e-9)


@pytest.mark.parametrize("error", [KeyboardInterrupt, RuntimeError])
def test_a_failed_call_leaves_the_atoms_at_the_last_step(error):
    atoms = slab()
    optimizer = SCALCG(atoms, logfile=None)
    optimizer.run(steps=2)
    before = atoms.get_positions()

    def fail(*_):
        raise error

    atoms.calc.spoil = fail
    with pytest.raises(error):
        optimizer.run(1e-3)
    assert (atoms.positions == before).all()
    atoms.calc.spoil = None
    assert optimizer.run(1e-3, 30)


def test_without_ase_the_import_names_the_extra():
    code = "import sys; sys.modules['ase'] = None; import scalcg_xp; import scalcg_xp.ase"
    assert "`ase` extra" in run_python("-c", code, check=False).stderr


def test_a_full_disk_leaves_the_last_restart_file(tmp_path, monkeypatch):
    def no_space(descriptor):
        raise OSError(28, "No space left on device")

    path = tmp_path / "restart.json"
    optimizer = SCALCG(slab(), path, logfile=None)
    optimizer.run(steps=2)
    good = path.read_bytes()
    monkeypatch.setattr(os, "fsync", no_space)
    with pytest.warns(RuntimeWarning, match="No space left"):
        assert optimizer.run(fmax=0.01)
    assert (path.read_bytes(), os.listdir(tmp_path)) == (good, [path.name])


@pytest.mark.filterwarnings("ignore:.*restart function is untested")
def test_a_restart_file_from_a_stage_with_other_rows(tmp_path):
    atoms, path = alloy(), tmp_path / "restart.json"
    SCALCG(atoms, path, logfile=None).run(steps=2)
    assert SCALCG(FrechetCellFilter(atoms), path, logfile=None).run(fmax=0.01, steps=50)


@pytest.mark.parametrize("seed", range(3))
def test_a_filter_of_a_cell_filter(seed):
    rows = list(range(2, 19))
    energy = relaxed_rows(alloy(seed), rows, SCALCG)
    assert energy == pytest.approx(relaxed_rows(alloy(seed), rows, LBFGS), abs=1e-3)


def relaxed_rows(atoms, rows, optimizer):
    assert optimizer(Filter(FrechetCellFilter(atoms), rows), logfile=None).run(1e-3, 200)
    return atoms.get_potential_energy()


class Bowl(Optimizable):
    def __init__(self):
        self.x = np.zeros(7)

    def ndofs(self):
        return 7

    def get_x(self):
        return self.x.copy()

    def set_x(self, x):
        self.x = x.copy()

    def get_gradient(self):
        return np.arange(1, 8) * (self.x - 1)

    def get_value(self):
        return self.get_gradient() @ (self.x - 1) / 2

    def gradient_norm(self, gradient):
        return abs(gradient).max()

    def iterimages(self):
        return iter(())


def test_any_optimizable():
    assert SCALCG(bowl := Bowl(), logfile=None).run(fmax=1e-6, steps=40)
    assert bowl.x == pytest.approx(1, abs=1e-6)


def test_a_step_takes_the_forces():
    given, plain = slab(), slab()
    optimizer = SCALCG(given, logfile=None)
    for _ in range(4):
        optimizer.step(given.get_forces())
    SCALCG(plain, logfile=None).run(fmax=1e-9, steps=4)
    assert given.positions == pytest.approx(plain.positions, abs=1e-12)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda a: pickle.loads(pickle.dumps(a))])
def test_a_copy_in_mid_run_goes_the_same_way(clone):
    optimizer = SCALCG(slab(), logfile=None)
    optimizer.run(fmax=1e-3, steps=3)
    optimizer.atoms.calc = None  # ASE's EMT cannot be pickled
    other = clone(optimizer)
    optimizer.atoms.calc, other.atoms.calc = EMT(), EMT()
    assert other.run(fmax=1e-3)
    assert optimizer.run(fmax=1e-3)
    assert other.nsteps == optimizer.nsteps
    assert other.atoms.positions == pytest.approx(optimizer.atoms.positions, abs=1e-9)


def test_a_replayed_trajectory_saves_steps(tmp_path):
    steps = np.zeros(2)
    for seed in range(4):
        for replays in (0, 1):
            atoms, path = slab(seed), tmp_path / "first.traj"
            with SCALCG(atoms, logfile=None, trajectory=path) as first:
                first.run(fmax=0.02)
            optimizer = SCALCG(atoms, logfile=None)
            if replays:
                optimizer.replay_trajectory(path)
            assert optimizer.run(fmax=1e-3)
            steps[replays] += optimizer.nsteps
    assert steps[1] < steps[0]
