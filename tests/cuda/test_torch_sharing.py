"""torch's CUDA tensors under the fused kernels.

The simulator cannot run torch on CUDA, so host tensors play those, and DLPack is a copy.
"""

import sys
import types

import numpy as np
import pytest
import torch

from scalcg_xp import get_backend, problems
from scalcg_xp._basics import adapters
from scalcg_xp._kernels import choice
from scalcg_xp._vectors import LocalLayer, Metric, MetricOptions, Request, StepUpdate, Workspace
from tests.cuda.watching import places


@pytest.fixture
def torchs(cupy, events):
    """Its stream on cuda:1, and the devices that it has made current."""
    with cupy.cuda.Device(1):
        return types.SimpleNamespace(stream=cupy.cuda.Stream(), devices=[])


@pytest.fixture
def adapter(cupy, torchs, monkeypatch):
    """For tensors that are said to be on cuda:1."""
    real_empty = torch.empty

    def empty(size, dtype=None, device=None):
        if getattr(device, "type", None) != "cuda":
            return real_empty(size, dtype=dtype, device=device)
        memory = cupy.get_default_memory_pool().malloc(size)
        return types.SimpleNamespace(data_ptr=lambda: memory.ptr)

    def device_scope(device):
        torchs.devices.append(device.index)
        return cupy.cuda.Device(device.index)

    # As before torch 2.10, its stream has only the number of its handle.
    stream = types.SimpleNamespace(cuda_stream=torchs.stream.ptr)
    monkeypatch.setattr(torch.cuda, "current_stream", lambda device: device.index and stream)
    monkeypatch.setattr(torch.cuda, "device", device_scope)
    monkeypatch.setattr(torch, "empty", empty)
    monkeypatch.setattr(torch, "from_dlpack", lambda array: torch.from_numpy(array.get()))
    monkeypatch.setattr(cupy, "from_dlpack", lambda tensor: cupy.asarray(np.from_dlpack(tensor)))
    return adapters.torch_to_cupy(types.SimpleNamespace(device=torch.device("cuda", 1)))


def test_a_tensor_is_exported_from_its_own_device_with_its_sign(torchs, adapter):
    lazily_negated = torch.tensor([1 + 2j]).conj().imag
    assert lazily_negated.is_neg()
    assert adapter.to_kernels(lazily_negated).get() == -2
    assert torchs.devices == [1]


def test_memory_for_torch_tensors_comes_from_torchs_pool(cupy, adapter):
    with adapter.scope():
        assert isinstance(cupy.empty(8).data.mem, cupy.cuda.UnownedMemory)
    assert isinstance(cupy.empty(8).data.mem, cupy.cuda.memory.PooledMemory)


def test_a_broken_cupy_is_no_silent_fallback(monkeypatch, tmp_path):
    (tmp_path / "cupy.py").write_text("raise ImportError('libcuda is too old')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "cupy", raising=False)
    monkeypatch.setattr(choice, "_failures_reported", set())
    monkeypatch.setattr(choice, "_portable", lambda *arguments: (None, None))
    on_cuda = types.SimpleNamespace(device=torch.device("cuda", 0))
    with pytest.warns(RuntimeWarning, match="fails to import.*too old"):
        assert choice.choose_kernels("auto", get_backend("torch"), on_cuda, "float32").reason


@pytest.mark.parametrize(
    ("cuda", "hip", "remedy"),
    [("13.0", None, r'pip install ".\[cuda13\]"'), ("12.8", None, "cuda12"), (None, "7.0", "ROCm")],
)
def test_a_large_run_without_cupy_warns_once(monkeypatch, cuda, hip, remedy):
    monkeypatch.setitem(sys.modules, "cupy", None)
    monkeypatch.setattr(torch, "version", types.SimpleNamespace(cuda=cuda, hip=hip))
    monkeypatch.setattr(choice, "_failures_reported", set())
    monkeypatch.setattr(choice, "_portable", lambda *arguments: (None, None))

    def choose(wanted, n):
        on_cuda = types.SimpleNamespace(device=torch.device("cuda", 0), shape=(n,))
        return choice.choose_kernels(wanted, get_backend("torch"), on_cuda, "float32").name

    assert choose("auto", 1000) == choose("portable", 10**6) == "portable"
    with pytest.warns(RuntimeWarning, match=f"slower portable kernels.*{remedy}"):
        choose("auto", 10**6)
    assert choose("auto", 10**6) == "portable"


def test_torch_tensors_are_served_on_torchs_stream(events, torchs, adapter):
    x0 = torch.arange(40.0, dtype=torch.float64)
    with adapter.scope():
        kernels = choice.choose_kernels(
            "fused", get_backend("cupy"), adapter.to_kernels(x0), "float64"
        ).kernels
        space = Workspace(kernels, adapter, {"x": x0}, ("float64", 0))
        layer = LocalLayer(lambda x: (x @ x, 2 * x), Metric(space, MetricOptions()))
        assert layer.evaluate(Request(0.0)).f == x0 @ x0
        layer.advance(StepUpdate(0.0, 0.0, (-1.0, 0.0, 0.0), np.zeros((2, 0)), 0.5))
        assert layer.evaluate(Request(0.5)).f == 0
    assert places(events) == {(1, torchs.stream.ptr)}


def test_a_grid_problem_on_cuda_tensors_takes_two_launches(events, torchs, adapter, monkeypatch):
    monkeypatch.setattr("scalcg_xp.problems._fused.on_host", lambda array: False)
    monkeypatch.setattr("scalcg_xp.problems._fused.torch_to_cupy", lambda like: adapter)
    monkeypatch.setattr(torch.Tensor, "is_cuda", True, raising=False)
    problem = problems.get("bearing", 400, xp="torch")
    f, g = problem(problem.x0)
    assert len(events.launches) == 2
    assert places(events) == {(1, torchs.stream.ptr)}
    torch.testing.assert_close((f, g), problem._function.definition(problem.x0))
