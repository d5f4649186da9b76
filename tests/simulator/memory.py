"""Device memory: addresses that the host cannot read, each allocation ending at a guard page.

The bytes of a device pointer lie `BIAS` further on. Nothing is mapped at the pointer itself, so the
host faults on a device pointer, and a kernel, which adds the bias, on a host pointer.
"""

import bisect
import ctypes
import mmap
import threading

import numpy as np

from tests.simulator.activation import ADDRESS_SPACE
from tests.simulator.events import note
from tests.simulator.linking import DeviceError, libc
from tests.simulator.settings import CAPABILITIES, settings

BIAS = ADDRESS_SPACE // 2  # as in machine.h
INVALID_VALUE, OUT_OF_MEMORY = 1, 2

# A real allocation is aligned to 256 bytes, which would hide short overruns.
_ALIGNMENT = 16
# So many bytes of new memory are filled with NaN. The rest stays untouched, and so costs nothing.
_MOST_POISONED = 1 << 25
_GUARD_BYTES = 16 * mmap.PAGESIZE
_MAP_FIXED, _MAP_NORESERVE = 0x10, 0x4000
_PRIVATE = mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | _MAP_NORESERVE

_mmap = libc["mmap"]
_mmap.restype = ctypes.c_int64
_mmap.argtypes = [ctypes.c_int64] * 6
_base = _mmap(0, ADDRESS_SPACE, 0, _PRIVATE, -1, 0)
_next = _base  # no address is used twice, so a pointer to freed memory always faults
_starts = []  # of the live allocations, in order
_live = {}  # by start: the size and the device

used = [0] * len(CAPABILITIES)  # bytes on each device
lock = threading.RLock()


def allocate(size, device):
    global _next
    with lock:
        if used[device] + size > settings.capacities[device]:
            note("refusal", amount=size, device=device)
            raise DeviceError(OUT_OF_MEMORY)
        if not size:
            return 0
        size += -size % _ALIGNMENT
        whole_pages = size + -size % mmap.PAGESIZE
        _mmap(
            _next + BIAS,
            whole_pages,
            mmap.PROT_READ | mmap.PROT_WRITE,
            _PRIVATE | _MAP_FIXED,
            -1,
            0,
        )
        address = _next + whole_pages - size
        _next += whole_pages + _GUARD_BYTES
        ctypes.memset(address + BIAS, 0xFF, min(size, _MOST_POISONED))
        _starts.append(address)
        _live[address] = size, device
        used[device] += size
    note("malloc", amount=size, device=device)
    return address


def free(address):
    if not address:
        return
    with lock:
        size, device = _live.pop(address)
        del _starts[bisect.bisect_left(_starts, address)]
        used[device] -= size
        offset = address % mmap.PAGESIZE
        _mmap(address - offset + BIAS, offset + size, 0, _PRIVATE | _MAP_FIXED, -1, 0)


def is_on_device(address):
    return _base <= address < _base + BIAS


def owner(address, size=1):
    """The device that holds these bytes. They must lie in one allocation."""
    with lock:
        place = bisect.bisect(_starts, address)
        if not place:
            raise DeviceError(INVALID_VALUE)
        start = _starts[place - 1]
        allocated, device = _live[start]
    if address + size > start + allocated:
        raise DeviceError(INVALID_VALUE)
    return device


def host_address(address, size):
    """Where the bytes of a device pointer or of a host pointer lie."""
    if not is_on_device(address):
        return address
    owner(address, size)
    return address + BIAS


def view(address, dtype, shape, strides=None):
    """A NumPy array over device memory. The strides are in entries, and by default those of C."""
    dtype = np.dtype(dtype)
    shape = (shape,) if np.ndim(shape) == 0 else tuple(shape)
    if 0 in shape:
        return np.empty(shape, dtype)
    if strides is None:
        strides = np.cumprod([1, *shape[:0:-1]])[::-1].tolist()
    last = sum((length - 1) * stride for length, stride in zip(shape, strides, strict=True))
    size = dtype.itemsize * (last + 1)
    owner(address, size)
    data = (ctypes.c_char * size).from_address(address + BIAS)
    return np.ndarray(shape, dtype, data, strides=[stride * dtype.itemsize for stride in strides])
