import json
import sys

import numpy as np
import pytest

from scalcg_xp import State, problems
from scalcg_xp._frontends import selftest
from scalcg_xp._frontends.cli import main
from scalcg_xp._kernels import choice
from tests.objectives import run_python


def solved(capsys, *arguments):
    code = main(["solve", *map(str, arguments), "--json"])
    return code, json.loads(capsys.readouterr().out)


def test_solve_prints_a_report():
    job = run_python("-m", "scalcg_xp", "solve", "torsion", "--n", "1e2", "--gtol", "1e-9")
    for expected in ("-0.4277449739", "max|g|", "iterations", "evaluations", "time", "kernels"):
        assert expected in job.stdout
    assert job.stderr == ""


def test_a_progress_bar_on_a_terminal(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert main(["solve", "torsion", "--n", "100"]) == 0
    assert "nfev=" in capsys.readouterr().err


def test_backend_dtype_method_and_kernels(capsys):
    flags = "--backend torch --dtype float32 --method SCALCG --theta anticipative --kernels fused"
    code, report = solved(capsys, "torsion", "--n", 100, *flags.split())
    assert (code, report["success"], report["method"]) == (0, True, "scalcg")
    assert report["backend"] == "torch on cpu, fused kernels"
    assert 1e-6 < report["gmax"] <= 3e-4


@pytest.mark.parametrize("n", ["1,600", "1_600", "1 600", "1.6E3"])
def test_numbers_and_names_as_people_type_them(capsys, n):
    code, report = solved(
        capsys, "Torsion", "--n", n, "--dtype", "Float32", "--kernels", "Portable"
    )
    assert (code, report["n"]) == (0, 1600)


def test_a_failure_exits_with_1_and_can_be_resumed(capsys, tmp_path):
    common = ("torsion", "--n", 400, "--checkpoint", tmp_path / "run.npz")
    code, report = solved(capsys, *common, "--maxiter", 4)
    assert (code, report["status"], State.load(tmp_path / "run.npz").nit) == (1, "MAXITER", 4)
    code, report = solved(capsys, *common, "--plot", tmp_path / "run.png")
    assert (code, report["fun"]) == (0, solved(capsys, "torsion", "--n", 400)[1]["fun"])
    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("torsoin", "Did you mean 'torsion'"),
        ("rosenbrock --n 7", "multiple of 2"),
        ("eg2 --method CG", "is SciPy's"),
        ("eg2 --backend dask", "lazy"),
        ("eg2 --plot run.doc", ".png"),
        ("eg2 --plot no/such/folder.png", "create the folder"),
    ],
)
def test_bad_input_exits_with_2(capsys, arguments, message):
    assert main(["solve", *arguments.split()]) == 2
    assert message in capsys.readouterr().err


def test_a_size_that_is_no_number(capsys):
    with pytest.raises(SystemExit):
        main(["solve", "eg2", "--n", "many"])
    assert "like 10000 or 1e6" in capsys.readouterr().err


def test_list_info_and_selftest(capsys):
    assert main(["list"]) == 0
    assert capsys.readouterr().out.split() == problems.names()
    assert main(["info"]) == 0
    assert "GPU" in capsys.readouterr().out
    assert main(["selftest", "--backend", "numpy"]) == 0
    assert capsys.readouterr().out.count("\nok ") == 16


def test_selftest_takes_the_kernels_that_a_device_has(capsys, monkeypatch):
    """JAX on a GPU has no fused kernels."""
    monkeypatch.setattr(choice, "on_host", lambda array: isinstance(array, np.ndarray))
    monkeypatch.setattr(selftest, "_PAIRS", 1)  # JAX compiles for each count
    assert main(["selftest", "--backend", "jax", "--device", "cpu"]) == 0
    output = capsys.readouterr().out
    assert "portable kernels on jax" in output
    assert "ok     float32 kernels" in output


@pytest.mark.parametrize("backend", ["numpy", "torch", "jax"])
def test_a_device_by_name(capsys, backend):
    assert solved(capsys, "torsion", "--n", 16, "--backend", backend, "--device", "CPU")[0] == 0
    assert main(["selftest", "--backend", backend, "--device", "cuda:99"]) == 2
    assert f"{backend} cannot use the device 'cuda:99'" in capsys.readouterr().err
