"""What the product asks of CuPy, held against the installed one. This needs no GPU."""

import functools
import inspect
import re
from pathlib import Path

import array_api_compat
import cupy
import numpy as np
import pytest
import torch

import scalcg_xp
from gpu_bench.__main__ import main as bench
from scalcg_xp import get_backend, minimize, problems
from scalcg_xp._basics import arrays
from scalcg_xp._frontends import selftest
from scalcg_xp._kernels import choice
from scalcg_xp._kernels.cuda import kernels as cuda_kernels
from tests.cuda import stand_in


def resolve(dotted):
    return functools.reduce(getattr, dotted.split("."), cupy)


def signature_of(dotted):
    function = resolve(dotted)
    if isinstance(function, cupy.ufunc):
        return inspect.signature(eval(f"lambda {', '.join('ab'[: function.nin])}: 0"))
    try:
        return inspect.signature(function)
    except ValueError:  # Cython puts it on the docstring's first line, with C types
        listed = re.search(r"\((.*)\)", function.__doc__.splitlines()[0])[1]
    parameters = [re.sub(r"^[\w.]+ (?=\w)|: [^=]*", "", p.strip()) for p in listed.split(",")]
    own = ["self"] if inspect.isclass(function) else []
    return inspect.signature(eval(f"lambda {', '.join(own + parameters)}: 0"))


def test_every_call_fits_the_real_signature():
    with stand_in.installed() as gpu:
        for name in problems.names():
            problem = problems.get(name, 12, xp="cupy")
            problem(problem.x0)
        for kernels in ("fused", "portable"):
            minimize(problem, problem.x0, jac=True, kernels=kernels, x_scale=2.0)
        for name in ("grid", "kronecker"):
            assert selftest._learned(get_backend("cupy"), None, "fused", "float32", name).passed
        assert selftest._graph(get_backend("cupy"), None, "fused", "float32").passed
        assert bench(["throughput", "--backend=cupy", "--n=400", "--repeats=1"]) == 0
    calls = {call for call in gpu.calls if "__" not in call[0] or "RawKernel" in call[0]}
    assert {"RawModule", "RawKernel.__call__", "ndarray.get", "empty"} <= {c[0] for c in calls}
    for name, positional, keywords in calls:
        positional += name == "RawKernel.__call__"  # the stand-in's kernels have no self
        signature_of(name).bind(*range(positional), **dict.fromkeys(keywords))


def test_every_name_in_the_source_exists():
    package = Path(scalcg_xp.__file__).parent
    source = "".join(path.read_text() for path in package.rglob("*.py"))
    names = set(re.findall(r"(?<![\w.])cupy\.([\w.]+\w)", source))
    assert "cuda.Stream.from_external" in names
    for name in names:
        resolve(name)
    assert {"num_regs", "local_size_bytes"} <= set(dir(cupy.RawKernel))
    assert "self.cuda_stream" in inspect.getsource(torch.cuda.Stream)
    assert hasattr(cupy.cuda.Device, "compute_capability")


@pytest.fixture
def real_array():
    """A true cupy.ndarray. Its memory is the host's, so it must never be read."""
    host = np.zeros(8)
    memory = cupy.cuda.UnownedMemory(host.ctypes.data, host.nbytes, host, device_id=0)
    return cupy.ndarray(host.shape, host.dtype, cupy.cuda.MemoryPointer(memory, 0))


def test_a_real_array_is_dispatched_to_the_cuda_kernels(real_array, monkeypatch):
    monkeypatch.setattr(
        cuda_kernels, "CudaKernels", lambda module, like, _: (module, like.device.id)
    )
    xp = array_api_compat.array_namespace(real_array)
    assert arrays.library_name(xp) == "cupy"
    assert not arrays.on_host(real_array)
    assert cuda_kernels._address(real_array[2:]) == cuda_kernels._address(real_array) + 16
    chosen = choice.choose_kernels("auto", xp, real_array, "float64")
    assert (chosen.name, chosen.kernels) == ("fused", (cupy, 0))


def test_a_real_array_is_refused_as_the_gradient_of_a_host_array(real_array):
    with pytest.raises(TypeError, match="gradient is a cupy array"):
        minimize(lambda x: (0.0, real_array), np.ones(8), jac=True)
