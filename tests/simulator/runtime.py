"""CUDA's runtime: devices, memory, streams and events. Each call ends before it returns."""

import ctypes
import functools
import itertools
import threading
import time

from tests.simulator import memory
from tests.simulator.activation import cuda_major
from tests.simulator.events import note
from tests.simulator.linking import FAULT, DeviceError, answer, entry, libc, put, succeed
from tests.simulator.settings import CAPABILITIES, settings

MOST_THREADS, MOST_REGISTERS, MOST_SHARED_BYTES = 1024, 65536, 49152  # of a block
MOST_BLOCKS = 2**31 - 1, 65535, 65535  # along each axis of a grid
ERRORS = {
    "InvalidValue": memory.INVALID_VALUE,
    "MemoryAllocation": memory.OUT_OF_MEMORY,
    "InvalidDevice": 101,
    "InvalidResourceHandle": 400,
    "SymbolNotFound": 500,
    "LaunchOutOfResources": 701,
    "Deadlock": 702,
    "Assert": 710,
    "MisalignedAddress": 716,
    "LaunchFailure": 719,
    "FaultOfTheSimulator": FAULT,
}
# By the numbers of cudaDeviceAttr.
_MAJOR, _MINOR = 75, 76
_ATTRIBUTES = {
    **dict.fromkeys((1, 2, 3, 39), MOST_THREADS),  # of a block, its x and y, and a multiprocessor
    4: 64,  # threads along z
    **dict(zip((5, 6, 7), MOST_BLOCKS, strict=True)),
    8: MOST_SHARED_BYTES,
    9: 65536,  # bytes of constant memory
    10: 32,  # threads of a warp
    12: MOST_REGISTERS,
    16: 40,  # multiprocessors
    41: 1,  # addresses are unified
    **dict.fromkeys((81, 97), 65536),  # shared bytes of a multiprocessor, and of a block that asks
}
_PROPERTIES_BYTES = 1008  # the least size of cudaDeviceProp
_HOST_MEMORY, _DEVICE_MEMORY, _NO_DEVICE = 0, 2, -2

objects = {}  # by handle
_handles = itertools.count(4096, 16)
_thread = threading.local()


def new_handle(to, thing=None, form="Q"):
    """Write a new handle, which stands for `thing` from now on."""
    number = next(_handles)
    objects[number] = thing
    put(to, form, number)


def current_device():
    return getattr(_thread, "device", 0)


def note_here(kind, name="", amount=0, stream=0, **more):
    """Record an event on the current device."""
    note(kind, name, amount, current_device(), stream, **more)


# Errors


@functools.cache
def _c_string(text):
    return ctypes.create_string_buffer(text.encode())


@entry("i", "cudaGetErrorName", "cudaGetErrorString")
def error_name(code):
    name = next((name for name in ERRORS if ERRORS[name] == code), code)
    return ctypes.addressof(_c_string(f"cudaError{name}"))


@entry("ip", "cuGetErrorName", "cuGetErrorString")
def _write_error_name(code, to):
    put(to, "Q", error_name(code))


# Devices

succeed("cudaGetLastError", "cuCtxSetCurrent")
answer("i", len(CAPABILITIES), 0, "cudaGetDeviceCount")
answer(
    "i", {12: 12090, 13: 13020}[cuda_major()], 0, "cudaDriverGetVersion", "cudaRuntimeGetVersion"
)
answer("i", 0, 0, "cudaDeviceCanAccessPeer")


@entry("p", "cudaGetDevice", "cuCtxGetDevice")
def _get_device(to):
    put(to, "i", current_device())


@entry("p", "cuCtxGetCurrent")
def _get_context(to):
    put(to, "Q", 1 + current_device())


@entry("i", "cudaSetDevice")
def _set_device(number):
    if not 0 <= number < len(CAPABILITIES):
        raise DeviceError(ERRORS["InvalidDevice"])
    _thread.device = number


@entry("pii", "cudaDeviceGetAttribute")
def _get_attribute(to, which, device):
    major, minor = divmod(CAPABILITIES[device], 10)
    put(to, "i", (_ATTRIBUTES | {_MAJOR: major, _MINOR: minor}).get(which, 0))


@entry("pi", "cudaGetDeviceProperties", "cudaGetDeviceProperties_v2")
def _get_properties(to, device):
    """The first fields of cudaDeviceProp, which CUDA 12 and 13 lay out alike."""
    ctypes.memset(to, 0, _PROPERTIES_BYTES)
    limits = MOST_SHARED_BYTES, MOST_REGISTERS, 32
    put(to, "256s32xQQii", b"simulated device", settings.capacities[device], *limits)


# Streams and events

succeed("cudaStreamQuery", "cudaEventQuery", "cudaStreamWaitEvent")
answer("i", 0, 1, "cudaStreamIsCapturing", "cudaStreamGetFlags")
entry("p", "cudaStreamCreate", "cudaStreamCreateWithFlags", "cudaStreamCreateWithPriority")(
    new_handle
)
entry("p", "cudaEventCreate", "cudaEventCreateWithFlags")(new_handle)
entry("", "cudaDeviceSynchronize")(functools.partial(note_here, "sync", "device"))
entry("", "cudaEventSynchronize")(functools.partial(note_here, "sync", "event"))
entry("p", "cudaStreamSynchronize")(functools.partial(note_here, "sync", "stream", 0))


@entry("p", "cudaEventDestroy", "cudaStreamDestroy")
def destroy(handle):
    objects.pop(handle, None)


@entry("p", "cudaEventRecord")
def _record_event(event):
    objects[event] = time.perf_counter()


@entry("ppp", "cudaEventElapsedTime", "cudaEventElapsedTime_v2")
def _elapsed_milliseconds(to, start, end):
    put(to, "f", 1e3 * (objects[end] - objects[start]))


# Memory

entry("p", "cudaFree")(memory.free)


@entry("pq", "cudaMalloc")
def _allocate(to, size):
    put(to, "Q", memory.allocate(size, current_device()))


@entry("pq", "cudaHostAlloc")
def _allocate_pinned(to, size):
    return libc.posix_memalign(ctypes.c_void_p(to), 256, ctypes.c_size_t(size))


@entry("p", "cudaFreeHost")
def _free_pinned(address):
    libc.free(ctypes.c_void_p(address))


@entry("pp", "cudaMemGetInfo")
def _memory_info(free, total):
    capacity = settings.capacities[current_device()]
    put(free, "Q", max(0, capacity - memory.used[current_device()]))
    put(total, "Q", capacity)


@entry("pp", "cudaPointerGetAttributes")
def _pointer_attributes(to, address):
    if memory.is_on_device(address):
        put(to, "iiQQ", _DEVICE_MEMORY, memory.owner(address), address, 0)
    else:
        put(to, "iiQQ", _HOST_MEMORY, _NO_DEVICE, 0, address)


@entry("ppqip", "cudaMemcpyAsync")
def _copy(to, source, size, _direction=None, stream=0):
    if not memory.is_on_device(source):
        note_here("upload", "", size, stream)
    elif not memory.is_on_device(to):
        note_here("download", "", size, stream)
    else:
        note_here("copy", "", 2 * size, stream)
    ctypes.memmove(memory.host_address(to, size), memory.host_address(source, size), size)


@entry("pipiq", "cudaMemcpyPeer", "cudaMemcpyPeerAsync")
def _copy_between_devices(to, _to_device, source, _source_device, size):
    _copy(to, source, size)


@entry("ppq", "cudaMemcpy")
def _copy_and_wait(to, source, size):
    _copy(to, source, size)
    if not (memory.is_on_device(to) and memory.is_on_device(source)):
        note_here("sync", "cudaMemcpy")


@entry("piq", "cudaMemset")
@entry("piqp", "cudaMemsetAsync")
def _fill(to, value, size, stream=0):
    note_here("memset", "", size, stream)
    ctypes.memset(memory.host_address(to, size), value, size)
