"""The GPU benchmarks, on the simulated device. Their timings there mean nothing."""

import gc
import operator
import sys

from gpu_bench.__main__ import main
from gpu_bench.commands import report
from gpu_bench.measuring.device_checks import checks_for
from gpu_bench.measuring.devices import Device
from gpu_bench.peers.availability import guarded
from scalcg_xp._basics import precision
from scalcg_xp._basics.fourier import forget_plans
from scalcg_xp._frontends import selftest
from tests import simulator
from tests.benchmarks.markdown import is_figure, tables
from tests.cuda.watching import places


def shrink(pool, device, free_bytes):
    """Leave so much of a device, whatever earlier tests hold on it."""
    from tests.simulator import memory

    gc.collect()
    forget_plans()
    pool.free_all_blocks()
    simulator.settings.capacities[device] = memory.used[device] + free_bytes


def test_the_report_sizes_itself_to_a_small_card(events, pool, tmp_path, monkeypatch):
    run_checks, path = selftest.run_checks, tmp_path / "report.md"

    def checks_before_it_shrinks(*arguments):
        """The check of the graph metric needs a few MB."""
        yield from run_checks(*arguments, sizes=[257])
        shrink(pool, 1, 1_200_000)

    monkeypatch.setattr(selftest, "run_checks", checks_before_it_shrinks)
    monkeypatch.setattr(report, "_REPEATS", 1)
    assert main(["report", "--device", "1", "--largest", "1e4", "--out", str(path)]) == 0
    assert "cupy on simulated device" in path.read_text()
    checks, on_hardware, plain, with_pairs, solves = tables(path.read_text())
    assert {row["verdict"] for row in checks + on_hardware} == {"ok"}
    assert len(on_hardware) == 4
    assert pool.refusals > 0
    for small, large in (plain, with_pairs):
        assert all(map(is_figure, small.values()))
        assert large["scalcg+ fused"] == "too large"
        assert is_figure(large["SciPy L-BFGS-B (on the CPU)"])
    assert all(is_figure(row["seconds"]) for row in solves)
    assert places(events) == {(1, 0)}


def test_the_report_says_so_if_the_kernels_cannot_be_built(
    events, pool, no_compiler, tmp_path, capsys, monkeypatch
):
    monkeypatch.setattr(report, "_peers", lambda device, write: [])
    monkeypatch.setattr(report, "_REPEATS", 1)
    shrink(pool, 0, 1_200_000)
    path = tmp_path / "report.md"
    assert main(["report", "--largest", "1e3", "--out", str(path)]) == 2
    assert "The self-test failed" in capsys.readouterr().err
    assert "no NVRTC" in path.read_text()
    assert is_figure(tables(path.read_text())[2][0]["scalcg+ portable"])


def test_each_hardware_check_can_fail(events, pool, monkeypatch):
    simulator.settings.registers = 65
    shrink(pool, 0, 2_000_000)
    monkeypatch.setattr(precision, "_without_cupys_tf32", operator.matmul)
    monkeypatch.setattr(
        "scalcg_xp._input.bounds._rounded_up", lambda side, _: side * (abs(side) > 1e-38)
    )
    monkeypatch.setattr("scalcg_xp._distributed.group.is_out_of_memory", lambda error: False)
    found = [guarded(check) for check in checks_for(Device("cupy"), 300).values()]
    assert [finding.passed for finding in found[:3]] == [False] * 3
    assert found[3] == "out of memory"


def test_throughput_needs_no_numba_and_waits_for_the_device(events, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "numba", None)
    flags = ["--backend", "cupy", "--n", "400", "6400", "--iterations", "2", "--repeats", "1"]
    assert main(["throughput", *flags]) == 0
    output = capsys.readouterr().out
    assert all(is_figure(row["GB/s, fused"]) for row in tables(output)[0])
    assert "GPU-bound" in output
    assert "event" in {event.name for event in events.of("sync")}
