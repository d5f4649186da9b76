"""The report command on the CPU, and what it survives."""

import os
from pathlib import Path

import array_api_compat
import numpy as np
import pytest

from gpu_bench.__main__ import main
from gpu_bench.commands import report, throughput
from gpu_bench.measuring.device_checks import checks_for
from gpu_bench.measuring.devices import Device
from gpu_bench.peers import solvers
from scalcg_xp._kernels import choice
from tests.benchmarks.markdown import is_figure, tables
from tests.objectives import run_python

PEERS = ["torch LBFGS", "CG_DESCENT", "SciPy L-BFGS-B"]


def test_the_report_on_the_cpu(tmp_path):
    path = tmp_path / "new" / "report.md"
    run_python("-m", "gpu_bench", "report", "--device", "cpu", "--largest", "1e4", "--out", path)
    text = path.read_text()
    assert all(part in text for part in ("numpy on the CPU", "cores", "numba 0.", "Free memory"))
    checks, plain, with_pairs, solves = tables(text)
    assert [row["verdict"] for row in checks] == ["ok"] * 16
    for table in (plain, with_pairs):
        assert [row["n"] for row in table] == ["1e+03", "1e+04"]
        assert all(is_figure(table[1][name]) for name in ["scalcg+ fused", *PEERS])
    assert [row[""] for row in solves if is_figure(row["seconds"])] == ["scalcg+", *PEERS]


def test_it_needs_only_the_required_packages(tmp_path):
    for module in (np, array_api_compat):
        folder = Path(module.__file__).parent
        for path in folder.parent.glob(f"{folder.name}*"):
            (tmp_path / path.name).symlink_to(path)
    command = "-S", "-m", "gpu_bench", "report", "--largest", "1e3", "--out", tmp_path / "r.md"
    job = run_python(*command, env=os.environ | {"PYTHONPATH": str(tmp_path)})
    assert all(f"Left out: {name}" in job.stdout for name in PEERS)
    assert is_figure(tables(job.stdout)[-1][0]["seconds"])


@pytest.fixture
def run_with_peer(monkeypatch, tmp_path):
    """Runs the timings, with L-BFGS-B's place taken by one that raises `error` at n > 16."""
    monkeypatch.setattr(report, "_self_test", lambda device, write: True)
    monkeypatch.setattr(report, "_REPEATS", 1)

    def run(error, vectors=0):
        def solve(meter, x0, gtol, tick):
            if x0.size > 16 and error:
                raise error(x0.size)
            return real.solve(meter, x0, gtol, tick)

        real = solvers.LBFGSB
        monkeypatch.setattr(solvers, "LBFGSB", real._replace(solve=solve, vectors=vectors))
        return main(["report", "--device", "cpu", "--largest", "1e4", "--out", str(run.path)])

    run.path = tmp_path / "report.md"
    return run


@pytest.mark.parametrize(
    ("error", "vectors", "note"),
    [
        (lambda n: RuntimeError("CUDA out of memory."), 0, "out of memory"),
        (lambda n: KeyError("x|y"), 0, "failed: 'x/y'"),
        (lambda n: AssertionError("it must not be tried"), 10**12, "too large"),
    ],
)
def test_a_peer_that_fails_costs_only_its_own_figures(run_with_peer, error, vectors, note):
    assert run_with_peer(error, vectors) == 0
    plain, _, solves = tables(run_with_peer.path.read_text())
    assert [row["SciPy L-BFGS-B"] for row in plain] == [note] * 2
    assert all(is_figure(row["scalcg+ fused"]) for row in plain)
    assert [is_figure(row["seconds"]) for row in solves] == [True, True, True, False]


def test_rows_are_on_disk_before_the_next_is_measured(run_with_peer):
    seen = []

    def interrupt(n):
        seen.append(run_with_peer.path.read_text())
        return KeyboardInterrupt() if n > 1000 else ValueError()

    with pytest.raises(KeyboardInterrupt):
        run_with_peer(interrupt)
    assert is_figure(tables(seen[-1])[0][0]["scalcg+ fused"])


@pytest.mark.parametrize("backend", ["torch", "jax"])
def test_the_checks_of_precision_and_bounds_run_on_the_cpu(backend):
    found = [check() for check in checks_for(Device(backend), 50).values()]
    assert [finding.passed for finding in found] == [True, True], found


def test_nothing_is_started_after_the_deadline():
    device, lines = Device("numpy"), []
    plan = throughput.Plan([10**3, 10**8], "float64", 0, 2, 1, deadline=0.0)
    throughput.write_table(device, [solvers.ours()], plan, lines.append)
    assert tables("\n".join(lines) + "\n") == [[{"n": "1e+03", "scalcg+": "out of time"}]]


def test_jax_off_the_cpu_is_timed_on_its_own_kernels(monkeypatch, capsys):
    monkeypatch.setattr(choice, "on_host", lambda array: False)
    assert main(["throughput", "--backend=jax", "--n=400", "--iterations=1", "--repeats=1"]) == 0
    ((row,),) = tables(capsys.readouterr().out)
    assert list(row) == ["n", "scalcg+ default", "scalcg+ portable", "optax L-BFGS"]
    assert all(map(is_figure, row.values()))
