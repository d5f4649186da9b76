"""The README, the manual, the examples and the commands, each in a process that finds CuPy."""

import os
import re

import numpy as np
import pytest

from tests import simulator
from tests.objectives import ROOT, run_python
from tests.test_examples import snippets


@pytest.fixture
def run_on_device(cupy, tmp_path):
    """Runs Python and gives its output. On the simulator, the fused kernels must have run."""

    def run(*arguments):
        if not simulator.is_chosen():
            return run_python(*arguments, cwd=tmp_path).stdout
        log = tmp_path / "events"
        job = run_python(*arguments, cwd=tmp_path, env=simulator.environment(CUDA_SIM_LOG=log))
        launched = {event.kernel for event in simulator.events.read_log(log).launches}
        assert launched >= {"measure", "advance"}
        return job.stdout

    return run


def test_the_readmes_first_example_with_a_cupy_array(run_on_device, tmp_path):
    (code,) = snippets(ROOT / "README.md")
    on_cupy = code.replace("\n\n\ndef ", "\nimport cupy\nnoisy = cupy.asarray(noisy)\n\n\ndef ")
    assert "grid Converged" in run_on_device("-c", on_cupy + "np.save('x.npy', res.x.get())")
    exec(code, on_numpy := {})
    np.testing.assert_allclose(np.load(tmp_path / "x.npy"), on_numpy["res"].x, atol=1e-5)


def test_the_manuals_first_example(run_on_device):
    code = "".join(snippets(ROOT / "docs/gpu.md")) + "assert abs(res.x - target).max() < 1e-6"
    assert "cupy on <CUDA Device 0>, fused kernels" in run_on_device("-c", code)


@pytest.mark.parametrize("example", ["gpu_workflow", "denoising"])
def test_an_example_prints_the_figures_that_it_does_on_numpy(run_on_device, example, tmp_path):
    path = ROOT / "examples" / f"{example}.py"
    on_cupy = run_on_device(path)
    on_numpy = run_python(path, cwd=tmp_path, env=os.environ | {"CUDA_VISIBLE_DEVICES": ""}).stdout
    figures = [re.findall(r"PSNR [\d.]+|[\d.]+ (?:before|after)", o) for o in (on_cupy, on_numpy)]
    assert "Converged" in on_cupy
    assert figures[0] == figures[1] != []


def test_the_self_test(run_on_device):
    output = run_on_device("-m", "scalcg_xp", "selftest")
    assert "cupy" in output
    assert "float32 filters" in output
