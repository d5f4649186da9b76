"""The benchmarks run, and count fairly. Their timings are never asserted."""

import contextlib
import io
import itertools
import math

import matplotlib.image
import numpy as np
import pytest

from gpu_bench.__main__ import main
from gpu_bench.commands import evaluations
from gpu_bench.measuring.devices import Device
from gpu_bench.measuring.meter import Meter
from gpu_bench.measuring.own_time import own_seconds
from gpu_bench.measuring.runs import attempt
from gpu_bench.measuring.time_to_solution import torsion_minimum
from gpu_bench.output import plots
from gpu_bench.peers import solvers
from gpu_bench.workloads.applications import APPLICATIONS
from gpu_bench.workloads.bounded_applications import BOUNDED_APPLICATIONS
from scalcg_xp import check_gradient, problems
from tests.benchmarks.markdown import is_figure, tables
from tests.objectives import Logged

ON_NUMPY = [solvers.ours(), solvers.SCIPY_CG, solvers.LBFGSB, solvers.CG_DESCENT]


def bench(command, *more):
    with contextlib.redirect_stdout(io.StringIO()) as output:
        assert main([*command.split(), *map(str, more)]) == 0
    return output.getvalue()


@pytest.mark.parametrize("solver", ON_NUMPY, ids=lambda solver: solver.name)
def test_every_call_counts_and_the_budget_holds(solver):
    problem = problems.get("torsion", 400)
    objective = Logged(problem)
    outcome = attempt(solver, objective, problem.x0, 1e-6, 5000)
    assert outcome.solved
    assert outcome.nit < outcome.nfev == len(objective.calls) - 1  # one more judges the result
    cut_short = attempt(solver, problem, problem.x0, 1e-6, 10)
    assert (cut_short.solved, cut_short.nfev) == (False, 10)


@pytest.mark.parametrize("solver", ON_NUMPY, ids=lambda solver: solver.name)
def test_own_time_leaves_the_objective_out(solver):
    problem, calls = problems.get("torsion", 2500), []

    def objective(x):
        calls.append(None)
        return problem(x)

    # On this clock, only the objective takes time.
    assert own_seconds(solver, objective, problem.x0, range(12, 17), lambda: len(calls)) == 0
    assert own_seconds(solver, objective, problem.x0, range(12, 17), itertools.count().__next__) > 0


def test_the_meter_stops_a_solver_at_the_target():
    problem = problems.get("torsion", 400)
    objective = Logged(problem)
    meter = Meter(objective, target=-0.43)
    assert solvers.LBFGSB.run(meter, problem.x0, 0.0) is None
    assert [f <= -0.43 for _, f, _ in objective.calls] == [False] * (meter.calls - 1) + [True]


def test_the_exact_minimum_of_torsion():
    minima = [torsion_minimum(side) for side in (10, 100, 200)]
    assert minima == pytest.approx([-0.4277449739, -0.4391632059, -0.4392678211], abs=1e-10)


@pytest.mark.parametrize("name", [*APPLICATIONS, *BOUNDED_APPLICATIONS])
def test_the_applications_gradients(name):
    objective, x0, *_ = (APPLICATIONS | BOUNDED_APPLICATIONS)[name]()
    assert check_gradient(objective, x0 + 1e-3 * np.cos(np.arange(x0.size))).error < 1e-5


def test_a_profile_counts_failures_as_failures():
    costs = {"a": [1, 4, math.inf, math.inf], "b": [2, 1, 7, math.inf]}
    shares = plots.profile(costs, np.array([1, 2, 1e9]))
    np.testing.assert_array_equal(list(shares.values()), [[0.25, 0.25, 0.5], [0.5, 0.75, 0.75]])


@pytest.mark.parametrize(
    ("backend", "peer"),
    [("numpy", "CG_DESCENT"), ("torch", "torch LBFGS"), ("jax", "optax L-BFGS")],
)
def test_throughput_and_solve(backend, peer, tmp_path):
    where = f"--backend {backend} --device cpu"
    ((row,),) = tables(bench(f"throughput {where} --n 2500 --iterations 2 --repeats 1"))
    assert is_figure(row[peer])
    (rows,) = tables(bench(f"solve {where} --n 400 --repeats 2 --plot", tmp_path / "solve.png"))
    assert is_figure(next(row for row in rows if row[""] == peer)["seconds"])


def test_the_headline_plot_takes_the_applications(tmp_path):
    shares = evaluations.shares_on_real_data(bounded=False, quick=True)
    assert 0 < min(shares.values()) < 1
    plots.headline("Torsion", {"a": (1.0, 0.5)}, shares, tmp_path / "both.svg")
    assert all(name in (tmp_path / "both.svg").read_text() for name in ["Torsion", *shares])


def test_a_plot_keeps_long_labels_clear_of_its_edges(tmp_path):
    plots.headline("A long title " * 9, {"a long name " * 3: (1.0, 0.5)}, None, tmp_path / "a.png")
    pixels = matplotlib.image.imread(tmp_path / "a.png")
    assert pixels.min() < 1 == pixels[[0, -1]].min() == pixels[:, [0, -1]].min()


@pytest.mark.parametrize("peer", [solvers.LBFGSB, solvers.TORCH_LBFGS], ids=lambda s: s.name)
def test_a_peer_on_other_arrays_calls_the_very_same_objective(peer):
    device = Device("numpy")
    problem, x0 = device.problem("torsion", 100, "float32")
    logged = Logged(problem)
    objective, start = device.lend(peer.library, logged, x0)
    peer.run(Meter(objective, budget=9), start, 0.0)
    assert [x.dtype for x, _, _ in logged.calls] == [np.float32] * 9
    assert logged.calls[-1][1] < logged.calls[0][1]


def test_evaluations_memory_and_scaling():
    output = bench("evaluations --quick")
    assert "1.000, 1.00 (4/4)" in output
    assert [row["pairs on each side"] for row in tables(output)[-1]] == ["10", "40"]
    assert "no sliding" in bench("evaluations --quick --ablation")
    assert "1.000, 1.00 (2/2)" in bench("evaluations --quick --bounded")
    assert "Bounded-torsion" in bench("solve --bounded --n 400")
    ((row,),) = tables(bench("throughput --pairs 10 --n 1e3 --iterations 2 --repeats 1"))
    assert all(map(is_figure, row.values()))
    assert "| design " in bench("objectives --n 400 --repeats 1")
    kernels, metrics = tables(bench("memory --n 1e4 --iterations 5"))
    assert [row["kernels"] for row in kernels] == ["fused", "portable"]
    assert [row["precond"] for row in metrics] == ["diagonal", "grid"]
    assert "\n| 2 " in bench("scaling --n 1e4 --iterations 3 --repeats 1")


def test_overhead(tmp_path):
    (rows,) = tables(bench("overhead --n 256 1000 --seconds 0 --plot", tmp_path / "own.png"))
    assert [all(map(is_figure, row.values())) for row in rows] == [True, True]
    assert (tmp_path / "own.png").exists()


def test_verdicts():
    rows, traps, twins, on_graphs, fits = tables(bench("verdicts --problems 6"))
    assert [row["false success"] for row in fits if row["solver"] == "scalcg+"] == ["0"] * 5
    assert [row["false success"] for row in traps + twins + on_graphs] == ["0"] * 12
    assert [row["false success"] for row in rows if row["solver"] == "scalcg+"] == ["0"] * 4
    assert any(row["false success"] != "0" for row in rows)


def test_pinn(tmp_path):
    rows, own = tables(bench("pinn --evaluations 15 --seeds 1 --n 50 --plot", tmp_path / "a.png"))
    assert [row["evaluations"] for row in rows] == ["15"] * 10
    assert all(is_figure(row["ms per iteration"]) for row in own)


def test_networks(tmp_path):
    words = "networks --calls 20 --seeds 1 --dtype float32 --only physics-informed image --plot"
    rows, means = tables(bench(words, tmp_path / "a.png"))
    assert {"default", "LBFGS, 100 pairs", 'memory="full"'} < {row["optimizer"] for row in rows}
    assert all(is_figure(row["loss lower by"]) for row in rows)
    assert len(means) >= 3
    assert (tmp_path / "a.png").exists()


def test_grids(tmp_path):
    words = "grids --starts 1 --only path classifier --sizes 2500 1e4 --plot"
    (path, classifier), means, torsion = tables(bench(words, tmp_path / "a.png"))
    assert float(path["share"]) < 0.2 < float(classifier["of diagonal"]) == 1
    assert len(means) == len(torsion) == 2
    assert (tmp_path / "a.png").exists()


def test_paper_is_resumable(tmp_path):
    assert "Tables 11-16" in bench("paper --quick --out", tmp_path)
    assert (tmp_path / "profile-today.png").exists()
    lines = (tmp_path / "runs.csv").read_text().splitlines(keepends=True)
    (tmp_path / "runs.csv").write_text("".join(lines[:-3]) + lines[-3][:20])
    assert f"{len(lines) - 4} of {len(lines) - 1} runs" in bench("paper --quick --out", tmp_path)
    again = (tmp_path / "runs.csv").read_text().splitlines(keepends=True)
    assert (again[:-3], len(again)) == (lines[:-3], len(lines))


def test_graphs(capsys, tmp_path):
    options = "--only ball layout --starts 1 --sizes 400 --plot".split()  # noqa: SIM905
    assert main(["graphs", *options, str(tmp_path / "graphs.png")]) == 0
    (ball,), _, (layout,), (jumps,) = tables(capsys.readouterr().out)
    assert float(ball["of L-BFGS-B"]) < 0.3
    assert int(layout["higher"]) + int(layout["lower"]) <= 1
    own, plain, expert = (
        int(jumps[name].split()[0]) for name in ("graph=", 'precond="diagonal"', "L-BFGS + PyAMG")
    )
    assert own < min(plain, expert) / 2
    assert (tmp_path / "graphs.png").exists()


def test_atoms(capsys):
    assert main(["atoms", "--only", "cluster", "--starts", "1", "--fmax", "0.05"]) == 0
    (cluster,), (lbfgs, *_) = tables(capsys.readouterr().out)
    own, theirs = (int(cluster[name].split()[0]) for name in ("SCALCG", "LBFGS"))
    assert float(lbfgs["share of its calls"]) == pytest.approx(own / theirs, abs=1e-3)
    assert own < theirs / 2
    assert (lbfgs["higher"], lbfgs["fails"], lbfgs["we fail"]) == ("0", "0", "0")
