"""Apple's and Intel's GPUs, by tensors that act as theirs do; and libraries that are too old."""

import types
import warnings

import pytest
import torch

from scalcg_xp import Bounds, get_backend, minimize
from scalcg_xp._basics import arrays, linalg, memory, precision, versions
from scalcg_xp.optim import SCALCG
from tests.objectives import ROOT


class OnMps(torch.Tensor):
    """It has no float64, also in a call that moves it. It becomes plain once it is moved."""

    device = torch.device("mps")

    @classmethod
    def __torch_function__(cls, function, types, args=(), kwargs=None):
        given = [*args[1:], *(kwargs or {}).values()]
        if any(value is torch.float64 for value in given) or "linalg" in function.__name__:
            raise TypeError("The MPS framework doesn't support this.")
        with torch._C.DisableTorchFunctionSubclass():
            if function.__name__ == "cpu" or (
                function.__name__ == "to" and "cpu" in map(str, given)
            ):
                return args[0].as_subclass(torch.Tensor)
            return (
                function(*args, **kwargs or {}).as_subclass(cls)
                if function.__name__ in ("detach", "to")
                else function(*args, **kwargs or {})
            )


def test_a_tensor_leaves_mps_before_it_is_widened():
    xp = get_backend("torch")
    found = arrays.moved(torch.ones(2).as_subclass(OnMps), xp, "cpu", torch.float64)
    assert (type(found), found.dtype) == (torch.Tensor, torch.float64)


def test_so_does_a_bound_of_the_optimizer(monkeypatch):
    def as_tensor(value, **keywords):
        assert not isinstance(value, OnMps)
        return original(value, **keywords)

    p, original = torch.zeros(2, requires_grad=True), torch.as_tensor
    monkeypatch.setattr(torch, "as_tensor", as_tensor)

    def closure():
        (loss := ((p - 1) ** 2).sum()).backward()
        return loss

    SCALCG([p], bounds=Bounds(upper=[torch.tensor([0.5, 2]).as_subclass(OnMps)])).step(closure)
    assert p.tolist() == pytest.approx([0.5, 1])


def test_decompositions_leave_mps_and_come_back(monkeypatch):
    monkeypatch.setattr(torch.Tensor, "to", lambda tensor, device: (tensor, device.type))
    found, place = linalg.cholesky_of(get_backend("torch"), (4 * torch.eye(2)).as_subclass(OnMps))
    assert (found.tolist(), place) == ([[2, 0], [0, 2]], "mps")


@pytest.mark.parametrize("has_fp64", [False, True])
def test_an_xpu_is_asked_whether_it_has_float64(has_fp64, monkeypatch):
    properties = types.SimpleNamespace(has_fp64=has_fp64)
    monkeypatch.setattr(torch.xpu, "get_device_properties", lambda device: properties)
    assert arrays.has_float64(get_backend("torch"), "xpu:0") == has_fp64


@pytest.mark.parametrize(
    ("kind", "answers"),
    [
        ("mps", {"recommended_max_memory": 900, "current_allocated_memory": 200}),
        ("xpu", {"mem_get_info": (600, 1000), "memory_reserved": 300, "memory_allocated": 200}),
    ],
)
def test_their_free_memory_is_asked(kind, answers, monkeypatch):
    for name, answer in answers.items():
        monkeypatch.setattr(getattr(torch, kind), name, lambda *device, answer=answer: answer)
    monkeypatch.setattr(OnMps, "device", torch.device(kind))
    assert memory.free_bytes(torch.ones(1).as_subclass(OnMps)) == 700


def test_under_tf32_two_matrices_are_multiplied_in_float64(monkeypatch):
    on_cuda = types.SimpleNamespace(device=torch.device("cuda"), dtype=torch.float32)
    a, xp = torch.tensor([[1e8, 1.0, -1e8]]), get_backend("torch")
    assert precision.full_precision_matmul(xp, on_cuda) is not precision._in_float64
    switches = types.SimpleNamespace(allow_tf32=True)
    monkeypatch.setattr(torch.backends, "cuda", types.SimpleNamespace(matmul=switches))
    assert precision.full_precision_matmul(xp, on_cuda)(a, torch.ones(3, 2)).tolist() == [[1, 1]]


def test_an_older_torch_gets_one_warning_with_the_command(monkeypatch):
    monkeypatch.setattr(torch, "__version__", "2.1.2+cu118")
    versions.check_version.cache_clear()
    with warnings.catch_warnings(record=True, action="always") as caught:
        for _ in range(2):
            assert minimize(lambda x: x @ x, torch.ones(2)).success
    (warning,) = caught
    assert 'pip install -U "torch>=' in str(warning.message)


def test_ci_and_the_manual_name_the_oldest_versions():
    script, manual = ((ROOT / name).read_text() for name in (".ci/oldest", "docs/gpu.md"))
    for version in versions.OLDEST.values():
        assert f"={version}" in script
        assert version in manual
