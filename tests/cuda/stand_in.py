"""A stand-in for CuPy: NumPy underneath, raw kernels in the emulator, and everything counted.

It offers only names that the installed CuPy has too, and the real array-api-compat wraps it.
"""

import functools
import operator
import sys
import time
import types
import weakref
from contextlib import contextmanager
from dataclasses import dataclass, field

import array_api_compat
import cupy as real_cupy
import numpy as np
from array_api_compat.common import _helpers
from cupy._core._routines_linalg import COMPUTE_TYPE_DEFAULT

from tests.cuda import cupy_costs, emulator


@dataclass
class Gpu:
    """The imaginary machine: its switches, and what has happened on it."""

    backwards: bool = False
    edit_source: object = None
    failure: Exception = None  # raised by every allocation
    on_allocation: object = None  # called before each; it may raise
    build_failure: Exception = None
    compute_type: int = COMPUTE_TYPE_DEFAULT  # of float32 products
    registers: int = 64  # that each kernel claims
    capability: str = "80"
    full_devices: tuple = ()
    device: int = 0
    stream: object = "default"
    allocator: object = None
    events: list = field(default_factory=list)  # (kind, name or bytes)
    places: set = field(default_factory=set)  # (device, stream) of the raw launches
    moved: int = 0  # bytes that CuPy's own launches and the raw kernels' array arguments move
    narrow_sums: list = field(default_factory=list)  # shapes that a few blocks would reduce
    calls: list = field(default_factory=list)  # (dotted name, args, kwargs) made by the product
    capacity: int = 1 << 33  # in bytes
    live_bytes: int = 0
    peak_bytes: int = 0
    refusals: int = 0  # of allocations beyond the capacity


gpu = Gpu()


def _recorded(name):
    def decorate(function):
        @functools.wraps(function)
        def wrapper(*args, **kwargs):
            if sys._getframe(1).f_globals["__name__"].startswith(("scalcg_xp", "gpu_bench")):
                gpu.calls.append((name, len(args), tuple(kwargs)))
            return function(*args, **kwargs)

        return wrapper

    return decorate


def _account(machine, change):
    machine.live_bytes += change
    machine.peak_bytes = max(machine.peak_bytes, machine.live_bytes)


class Device:
    __hash__ = None

    def __init__(self, device=None):
        self.id = gpu.device if device is None else getattr(device, "id", device)

    def __eq__(self, other):
        return isinstance(other, Device) and other.id == self.id

    @property
    def compute_capability(self):
        return gpu.capability

    def __repr__(self):
        return f"<CUDA Device {self.id}>"

    def __enter__(self):
        self._previous, gpu.device = gpu.device, self.id

    def __exit__(self, *error):
        gpu.device = self._previous


class Stream:
    def __init__(self, name):
        self._name = name

    @staticmethod
    @_recorded("cuda.Stream.from_external")
    def from_external(stream):
        return Stream(stream.__cuda_stream__()[1])

    def __enter__(self):
        self._previous, gpu.stream = gpu.stream, self._name

    def __exit__(self, *error):
        gpu.stream = self._previous


class Event:
    @_recorded("cuda.Event.record")
    def record(self):
        self.seconds = time.perf_counter()

    @_recorded("cuda.Event.synchronize")
    def synchronize(self):
        gpu.events.append(("wait", 0))


class MemoryPool:
    @_recorded("cuda.MemoryPool.free_all_blocks")
    def free_all_blocks(self):
        gpu.events.append(("release", "pool"))

    @_recorded("cuda.MemoryPool.free_bytes")
    def free_bytes(self):
        return 0

    @_recorded("cuda.MemoryPool.used_bytes")
    def used_bytes(self):
        return gpu.live_bytes

    @_recorded("cuda.MemoryPool.get_limit")
    def get_limit(self):
        return 0


class ndarray:
    __array_ufunc__ = None
    __hash__ = None

    def __init__(self, data, device=None):
        self._data = data
        self.device = device or Device()
        self.shape, self.ndim, self.size, self.dtype = data.shape, data.ndim, data.size, data.dtype

    @property
    def data(self):
        """Whoever takes an address promises that the array is packed, and on this device."""
        assert self._data.flags.c_contiguous
        assert self.device == Device()
        return types.SimpleNamespace(ptr=self._data.ctypes.data)

    def __array__(self, *args, **kwargs):
        raise TypeError("Implicit conversion to a NumPy array is not allowed.")

    @_recorded("ndarray.get")
    def get(self):
        gpu.events.append(("download", self._data.nbytes))
        return self._data.copy()

    def __float__(self):
        return float(self.get())

    def __bool__(self):
        return bool(self.get())


def _operation(name, function, owner=""):
    def unwrap(value, inputs):
        if isinstance(value, ndarray):
            assert value.device == Device(), f"{name} on another device than the current one"
            inputs.append(value._data)
            return value._data
        if type(value) in (list, tuple):
            return type(value)(unwrap(item, inputs) for item in value)
        if isinstance(value, np.ndarray):
            assert name in ("array", "asarray"), f"{name} got a host array"
            gpu.events.append(("upload", value.nbytes))
            return value.copy()
        return value

    def operation(*args, **kwargs):
        assert "device" not in kwargs, "CuPy's own functions have no such keyword"
        if gpu.failure:
            raise gpu.failure
        inputs = []
        with np.errstate(all="ignore"):
            result = function(*unwrap(args, inputs), **kwargs)
        if name == "eigh":
            gpu.events.append(("launch", name))
            return tuple(map(ndarray, result))
        is_array = isinstance(result, (np.ndarray, np.generic))
        if "matmul" in name and np.ndim(result) and gpu.compute_type != COMPUTE_TYPE_DEFAULT:
            result = (result.view(np.int32) & -(1 << 13)).view(np.float32)  # TF32's ten bits
        result = np.asarray(result) if is_array else result
        fresh = is_array and not any(np.may_share_memory(result, data) for data in inputs)
        writes = (name.startswith("__i") and name != "__invert__") or name in (
            "__setitem__",
            "fill",
        )
        if writes or (fresh and not name.startswith("empty") and name != "__getitem__"):
            written = inputs[0][unwrap(args[1], [])] if name == "__setitem__" else result
            written = inputs[0] if name == "fill" else written
            read = inputs[name == "__setitem__" :]
            for moved in cupy_costs.launches(name, read, np.asarray(written), args, kwargs):
                gpu.events.append(("launch", name))
                gpu.moved += moved
            if cupy_costs.is_narrow_sum(name, inputs, result, kwargs):
                gpu.narrow_sums.append(inputs[0].shape)
        if fresh:
            if gpu.on_allocation:
                gpu.on_allocation()
            if gpu.live_bytes + result.nbytes > gpu.capacity or gpu.device in gpu.full_devices:
                gpu.refusals += 1
                raise MemoryError(f"Out of memory allocating {result.nbytes} bytes")
            if name.startswith("empty") and result.dtype.kind == "f":
                result.fill(np.nan)
            memory = result if result.base is None else result.base
            _account(gpu, result.nbytes)
            weakref.finalize(memory, _account, gpu, -result.nbytes)
        return ndarray(result) if is_array else result

    operation.__name__ = name
    return _recorded(owner + name)(operation)


for _name in "add sub mul truediv mod pow matmul and or".split():  # noqa: SIM905
    for _method in (f"__{_name}__", f"__r{_name}__", f"__i{_name}__"):
        setattr(ndarray, _method, _operation(_method, getattr(np.ndarray, _method)))
for _method in (
    "__abs__",
    "__neg__",
    "__lt__",
    "__le__",
    "__ge__",
    "__ne__",
    "__invert__",
    "__eq__",
    "__gt__",
    "__setitem__",
    "astype",
    "clip",
    "copy",
    "fill",
    "view",
):
    setattr(ndarray, _method, _operation(_method, getattr(np.ndarray, _method), "ndarray."))
ndarray.T = property(lambda array: ndarray(array._data.T, array.device))
ndarray.__getitem__ = _operation("__getitem__", operator.getitem)


class RawModule:
    @_recorded("RawModule")
    def __init__(self, code=None, *, options=(), name_expressions=()):
        self._names = tuple(name_expressions)
        self._code = gpu.edit_source(code) if gpu.edit_source else code

    @_recorded("RawModule.get_function")
    def get_function(self, name):
        if gpu.build_failure:
            raise gpu.build_failure
        library, number = emulator.build(self._code, self._names), self._names.index(name)
        loaded_on = Device()

        @_recorded("RawKernel.__call__")
        def kernel(grid, block, args):
            arrays = [argument for argument in args if isinstance(argument, ndarray)]
            assert all(array.device == loaded_on == Device() for array in arrays)
            # CuPy takes a host array only if it has one element, which it passes by value.
            assert all(a.size == 1 and a.dtype.kind == "V" for a in args if type(a) is np.ndarray)
            assert sum(a.nbytes if isinstance(a, np.ndarray) else 8 for a in args) <= 4096
            gpu.events.append(("launch", name))
            updated = arrays[:1] if name.startswith("filter") else []
            gpu.moved += sum(array._data.nbytes for array in arrays + updated)
            gpu.places.add((gpu.device, gpu.stream))
            plain = [getattr(argument, "_data", argument) for argument in args]
            emulator.launch(library, number, grid, block, plain, gpu.backwards)

        kernel.num_regs, kernel.local_size_bytes = gpu.registers, 0
        return kernel


@contextmanager
def _using_allocator(allocator):
    previous, gpu.allocator = gpu.allocator, allocator
    yield
    gpu.allocator = previous


def _mirror(name, real, template):
    module, owner = types.ModuleType(name), f"{name}.".removeprefix("cupy.")
    for attribute in set(dir(real)) & set(dir(template)):
        value = getattr(template, attribute)
        if attribute.startswith("_") or isinstance(value, types.ModuleType):
            continue
        is_function = callable(value) and not isinstance(value, type)
        setattr(module, attribute, _operation(attribute, value, owner) if is_function else value)
    module.__all__ = [attribute for attribute in vars(module) if not attribute.startswith("_")]
    return module


def _modules():
    cupy = _mirror("cupy", real_cupy, np)
    cupy.linalg = _mirror("cupy.linalg", real_cupy.linalg, np.linalg)
    cupy.fft = _mirror("cupy.fft", real_cupy.fft, np.fft)
    plans = types.SimpleNamespace(clear=lambda: gpu.events.append(("release", "plans")))
    cupy.fft.config = types.SimpleNamespace(get_plan_cache=lambda: plans)
    cupy.cuda = types.ModuleType("cupy.cuda")
    cupy.cuda.Device, cupy.cuda.Stream, cupy.cuda.Event = Device, Stream, Event
    cupy.cuda.using_allocator = _recorded("cuda.using_allocator")(_using_allocator)
    cupy.cuda.UnownedMemory = real_cupy.cuda.UnownedMemory
    cupy.cuda.MemoryPointer = real_cupy.cuda.MemoryPointer
    cupy.cuda.get_elapsed_time = _recorded("cuda.get_elapsed_time")(
        lambda start, end: 1e3 * (end.seconds - start.seconds)
    )
    cupy.cuda.device = types.SimpleNamespace(Device=Device)
    cupy.cuda.runtime = types.SimpleNamespace(
        is_hip=False,
        driverGetVersion=_recorded("cuda.runtime.driverGetVersion")(lambda: 13000),
        memGetInfo=_recorded("cuda.runtime.memGetInfo")(
            lambda: (gpu.capacity - gpu.live_bytes, gpu.capacity)
        ),
        getDeviceProperties=_recorded("cuda.runtime.getDeviceProperties")(
            lambda device: {"name": b"CPU emulator"}
        ),
    )
    cupy._core = types.SimpleNamespace(
        get_compute_type=_recorded("_core.get_compute_type")(lambda dtype: gpu.compute_type),
        set_compute_type=_recorded("_core.set_compute_type")(
            lambda dtype, compute_type: setattr(gpu, "compute_type", compute_type)
        ),
    )
    cupy.ndarray, cupy.RawModule, cupy.__version__ = ndarray, RawModule, real_cupy.__version__
    cupy.get_default_memory_pool = _recorded("get_default_memory_pool")(lambda: MemoryPool())
    cupy.from_dlpack = _recorded("from_dlpack")(lambda tensor: ndarray(np.from_dlpack(tensor)))
    return {
        "cupy": cupy,
        "cupy.linalg": cupy.linalg,
        "cupy.fft": cupy.fft,
        "cupy.cuda": cupy.cuda,
        "cupy.cuda.device": cupy.cuda.device,
    }


def _forget_cupy():
    names = [name for name in sys.modules if name.startswith("array_api_compat.cupy")]
    for name in names:
        del sys.modules[name]
    vars(array_api_compat).pop("cupy", None)
    for helper in vars(_helpers).values():
        getattr(helper, "cache_clear", lambda: None)()


@contextmanager
def installed():
    """Make `import cupy` give the stand-in, on a fresh machine, which is yielded."""
    global gpu
    gpu, modules = Gpu(), _modules()
    replaced = {name: sys.modules[name] for name in modules}
    _forget_cupy()
    sys.modules.update(modules)
    try:
        yield gpu
    finally:
        sys.modules.update(replaced)
        _forget_cupy()
