"""The simulator itself: against NumPy, and against what a real device would refuse."""

import signal
import sys
from functools import cache

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

from tests import simulator
from tests.objectives import run_python
from tests.simulator import activation

# Each is evaluated with `xp` as NumPy and as CuPy, on the `operands`.
EXPRESSIONS = [
    "a + 2 * b - a / p",
    "xp.exp(a)",
    "xp.log(p)",
    "xp.sin(1e6 * a)",
    "xp.cos(a)",
    "xp.tanh(a)",
    "xp.cosh(a)",
    "xp.sqrt(p)",
    "p ** a",
    "xp.log1p(p)",
    "xp.logaddexp(a, b)",
    "xp.arctan2(a, b)",
    "xp.nextafter(a, b)",
    "xp.floor(9 * a).astype('i8') // 4 % 3",
    "xp.rint(9 * a).astype('i1') >> 1",
    "a.astype('f2')",
    "xp.where(a > b, a, 0)",
    "xp.maximum(a, n)",
    "xp.isfinite(n)",
    "xp.clip(a, -0.5, b * b)",
    "xp.sign(a)",
    "a.sum()",
    "a.sum(0)",
    "a.sum(1)",
    "a.T[::2].sum()",
    "c.sum((0, 2))",
    "n.max()",
    "a.max(0)",
    "n.min(1)",
    "a.std()",
    "a.argmax()",
    "a.argmin(0)",
    "(a > 3).any()",
    "(p > 0).all(1)",
    "xp.count_nonzero(a > 0)",
    "a.mean(1)",
    "v.cumsum()",
    "a.cumsum(0)",
    "xp.nonzero(v > 1)[0]",
    "v[v > 0]",
    "v[i]",
    "xp.take(a, i % 50, axis=1)",
    "xp.sort(a)",
    "xp.argsort(v)",
    "xp.searchsorted(xp.sort(v), b)",
    "xp.unique(i)",
    "xp.bincount(i)",
    "xp.concatenate([a, b.T.T])",
    "xp.stack([a, b, p] * 4)",
    "xp.roll(c, 2, 1)",
    "xp.flip(a)",
    "xp.diff(a)",
    "xp.pad(a, 1)",
    "xp.eye(5)",
    "xp.linspace(0, 1, 77)",
    "xp.tril(a)",
    "xp.repeat(v, 2)",
    "added(xp, i, v)",
    "a @ b.T",
    "v @ v",
    "a @ b[0]",
    "c @ c.transpose(0, 2, 1)",
    "xp.einsum('ij,ij->j', a, b)",
    "xp.linalg.norm(v)",
    "xp.linalg.inv(s)",
    "xp.linalg.inv(xp.stack([s, 2 * s]))",
    "xp.linalg.solve(s, a)",
    "xp.linalg.eigh(s)[0]",
    "xp.linalg.cholesky(s)",
    "xp.linalg.cholesky(xp.stack([s, 2 * s]))",
    "xp.linalg.eigh(xp.stack([s, s]))[0]",
    "xp.fft.rfftn(c)",
    "xp.fft.irfftn(xp.fft.rfftn(a), a.shape, (0, 1))",
    "xp.fft.rfft(a, 80, 0)",
    "xp.fft.ifft2(z)",
    "z * z.conj() / (z + 9)",
    "abs(z)",
    "xp.exp(z)",
    "z.sum(0)",
    "z @ z.T",
    "c[0].T @ c",
    "m.toarray()",
    "m @ b[0]",
    "m @ b.T",
    "m.T @ a[:, 0]",
    "(m @ m.T).tocoo().data.sum()",
    "m.tocsc().tocoo().tocsr().indices",
]
TOLERANCES = {"float64": 1e-12, "float32": 2e-5}
REVERSING = """extern "C" __global__ void run(float *x, int offset) {
    __shared__ float s[64];
    s[threadIdx.x] = x[threadIdx.x + offset];
    __syncthreads();
    x[threadIdx.x] = __shfl_xor_sync(~0u, s[63 - threadIdx.x], 1) * 1e-30f;
}"""


def added(xp, indices, values):
    out = xp.zeros_like(values)
    xp.add.at(out, indices, values[: len(indices)])
    return out


@cache
def operands(dtype):
    random = np.random.default_rng(0)
    a, b = random.normal(size=(2, 37, 301)).astype(dtype)
    return {
        "a": a,
        "b": b,
        "c": random.normal(size=(5, 6, 7)).astype(dtype),
        "v": random.normal(size=20011).astype(dtype),
        "i": random.integers(0, 999, 5000),
        "p": abs(a) + 0.1,
        "z": a + 1j * b,
        "n": np.where(a > 3, np.nan, b),
        "s": a @ a.T,
    }


@pytest.mark.parametrize("dtype", TOLERANCES)
@pytest.mark.parametrize("expression", EXPRESSIONS)
def test_against_numpy(cupy, events, expression, dtype):
    from cupyx.scipy import sparse

    host = operands(dtype)
    device = {name: cupy.asarray(value) for name, value in host.items()}
    m = scipy.sparse.csr_matrix(host["a"] * (host["a"] > 1))
    expected = 1.0 * np.asarray(eval(expression, host | {"xp": np, "added": added, "m": m}))
    found = eval(expression, device | {"xp": cupy, "added": added, "m": sparse.csr_matrix(m)})
    size = np.nanmax(np.append(abs(expected), 0))
    assert_allclose(1.0 * found.get(), expected, rtol=0, atol=TOLERANCES[dtype] * size)


@pytest.mark.parametrize("backwards", [False, True])
def test_a_kernel_with_a_barrier_and_a_shuffle_is_run_and_counted(cupy, events, backwards):
    simulator.settings.backwards = backwards
    values = np.arange(64, dtype="f") * np.tile(np.float32([1, 1e-12]), 32)
    x, stream = cupy.asarray(values), cupy.cuda.Stream()
    events.clear()
    with stream:
        cupy.RawKernel(REVERSING, "run")((1,), (64,), (x, np.int32(0)))
    expected = values[::-1][np.arange(64) ^ 1] * np.float32(1e-30)
    assert_array_equal(x.get(), np.where(expected < 2.0**-126, 0, expected))  # CuPy sets -ftz
    (launch,) = events.launches
    assert launch == ("launch", "run", 2 * x.nbytes, 0, stream.ptr, 1, (8, 4))
    assert events.of("download").amounts == [x.nbytes]


def test_new_memory_is_nan(cupy, events):
    with cupy.cuda.using_allocator(None):
        assert np.isnan(cupy.empty(9).get()).all()


def test_what_a_device_refuses(cupy, events):
    kernel, x = cupy.RawKernel(REVERSING, "run"), cupy.zeros(128, "f")
    odd = x.view("u1")[1:]
    for grid, block, array, error in (
        ((1, 70_000), 64, x, "InvalidValue"),
        ((1,), 2048, x, "InvalidValue"),
        ((1,), 64, odd, "MisalignedAddress"),
    ):
        with pytest.raises(cupy.cuda.driver.CUDADriverError, match=error):
            kernel(grid, (block,), (array, np.int32(0)))
    loaded = kernel.kernel
    with cupy.cuda.Device(1), pytest.raises(RuntimeError, match="InvalidResourceHandle"):
        loaded((1,), (64,), (cupy.zeros(64, "f"), np.int32(0)))
    simulator.settings.capacities[0] = 0
    with pytest.raises(MemoryError):
        cupy.empty(1 << 28)


@pytest.mark.parametrize(
    "fault",
    [
        "ctypes.string_at(x.data.ptr, 4)",
        "kernel((1,), (64,), (x, cupy.int32(65)))",
        "kernel((1,), (64,), (x.get().ctypes.data, cupy.int32(0)))",
    ],
    ids=["the host reads the device", "a kernel overruns", "a kernel reads the host"],
)
def test_a_wrong_address_ends_the_process(events, fault):
    script = (
        "import ctypes, cupy, resource; resource.setrlimit(resource.RLIMIT_CORE, (0, 0))\n"
        f"x, kernel = cupy.zeros(128, 'f'), cupy.RawKernel({REVERSING!r}, 'run')\n"
        "kernel((1,), (64,), (x, cupy.int32(64))); print('so far so good', flush=True)\n"
    )
    job = run_python("-c", script + fault, check=False, env=simulator.environment())
    assert (job.stdout, job.returncode) == ("so far so good\n", -signal.SIGSEGV)


def test_the_command_counts_what_another_program_asks(events):
    script = "import cupy; print((cupy.arange(4.0) + 1).get().sum())"
    job = run_python("-m", "tests.simulator", "--cold", sys.executable, "-c", script)
    assert job.stdout == "10.0\n"
    assert "not a GPU: 2 launches, 1 downloads, 0 uploads" in job.stderr
    assert " 0 compilations" not in job.stderr


def test_a_machine_that_cannot_run_it_says_why(monkeypatch):
    monkeypatch.setattr("platform.machine", lambda: "aarch64")
    assert activation.obstacle.__wrapped__() == "the simulator needs x86-64 Linux"
