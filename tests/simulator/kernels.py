"""CUDA's driver: loading modules of PTX, and launching their kernels on the CPU."""

import ctypes
import functools
import math
import re
import struct
from pathlib import Path

from tests.simulator import memory, ptx, runtime
from tests.simulator.building import compiled
from tests.simulator.linking import DeviceError, entry, libc, put, succeed
from tests.simulator.runtime import ERRORS, current_device, new_handle, note_here, objects
from tests.simulator.settings import CAPABILITIES, settings

_HERE = Path(__file__).parent
_HEADER = (_HERE / "machine.h").read_text()
# A change in these makes every translated kernel stale.
_TRANSLATOR = _HEADER + "".join(path.read_text() for path in sorted(_HERE.glob("ptx/*.py")))
_CPU_FEATURES = Path("/proc/cpuinfo").read_text().split()
# Without these instructions the results are the same, and slower.
_FLAGS = tuple(f"-m{name}" for name in ("avx2", "fma", "f16c") if name in _CPU_FEATURES)
# PTX says where products are fused, and lets integers wrap and pointers alias.
_KERNEL_FLAGS = (
    *("-O1", "-ffp-contract=off", "-fwrapv", "-fno-strict-aliasing", "-fno-math-errno"),
    "-Werror=implicit-function-declaration",
)
_USUAL_REGISTERS = 32  # of a kernel that did not come from NVRTC

_scheduler_text = _HEADER + (_HERE / "scheduler.c").read_text()
_scheduler = compiled(
    _scheduler_text, lambda: _scheduler_text, "-O2", "-frounding-math", *_FLAGS, "-lm"
)
_demangle = ctypes.CDLL("libstdc++.so.6")["__cxa_demangle"]
_demangle.restype = ctypes.c_void_p


def _declaration(symbol):
    """What a symbol of C++ stands for, or the symbol itself if it is one of C."""
    address = symbol.startswith("_Z") and _demangle(symbol.encode(), None, None, None)
    if not address:
        return symbol
    text = ctypes.string_at(address).decode()
    libc.free(ctypes.c_void_p(address))
    return text


class _Function:
    """A kernel that is loaded on one device. It is translated when it is first launched."""

    def __init__(self, module, symbol, registers, device):
        self.kernel = ptx.Kernel(module, symbol)
        self.name = _declaration(symbol)
        self.registers = registers
        self.device = device
        # Registers are handed out in eights, and warps in fours.
        warps = runtime.MOST_REGISTERS // (32 * (registers + -registers % 8))
        self.most_threads = min(self.kernel.most_threads, 32 * (warps - warps % 4))

    @functools.cached_property
    def library(self):
        def source():
            return _HEADER + ptx.translated(self.kernel)

        return compiled(_TRANSLATOR + self.kernel.text, source, *_KERNEL_FLAGS, *_FLAGS, "-lm")


succeed("cuFuncSetAttribute", "cuModuleUnload")


@entry("pp", "cuModuleLoadData")
def _load_module(to, image):
    text = ctypes.string_at(image).decode("latin-1")
    if ".version" not in text:
        raise NotImplementedError("only PTX runs here, and this module is machine code")
    registers = dict(re.findall(r"^// registers (\S+) (\d+)$", text, re.M))  # see nvrtc.py
    new_handle(to, (ptx.Module(text), registers, current_device()))


@entry("ppp", "cuModuleGetFunction")
def _get_function(to, handle, name):
    module, registers, device = objects[handle]
    symbol = ctypes.string_at(name).decode()
    if symbol not in module.functions:
        raise DeviceError(ERRORS["SymbolNotFound"])
    new_handle(to, _Function(module, symbol, int(registers.get(symbol, _USUAL_REGISTERS)), device))


@entry("pip", "cuFuncGetAttribute")
def _get_attribute(to, which, handle):
    function = objects[handle]
    capability = CAPABILITIES[function.device]
    known = {  # by the numbers of CUfunction_attribute
        0: function.most_threads,
        1: function.kernel.shared_bytes,
        4: settings.registers or function.registers,
        5: capability,
        6: capability,
    }
    put(to, "i", known.get(which, 0))


@entry("puuuuuuupp", "cuLaunchKernel")
def _launch(handle, *rest):
    function = objects[handle]
    kernel = function.kernel
    grid, block = rest[:3], rest[3:6]
    dynamic_bytes, stream, arguments = rest[6:]
    shared_bytes = kernel.shared_bytes + dynamic_bytes
    _check_launch(function, grid, block, shared_bytes)
    shape = struct.pack("8I", *grid, *block, dynamic_bytes, shared_bytes)
    library, moved = function.library, ctypes.c_uint64()
    with memory.lock:  # the scheduler runs one kernel at a time
        library.bind(ctypes.c_void_p(arguments))
        failure = _scheduler.launch(
            library.kernel, shape, kernel.waits, settings.backwards, ctypes.byref(moved)
        )
    sizes = tuple(parameter.size for parameter in kernel.parameters)
    blocks = math.prod(grid)
    note_here("launch", function.name, moved.value, stream, blocks=blocks, parameters=sizes)
    return failure


def _check_launch(function, grid, block, shared_bytes):
    threads = math.prod(block)
    if function.device != current_device():
        raise DeviceError(ERRORS["InvalidResourceHandle"])
    fits = all(0 < count <= most for count, most in zip(grid, runtime.MOST_BLOCKS, strict=True))
    if not (fits and 0 < threads <= function.kernel.most_threads):
        raise DeviceError(ERRORS["InvalidValue"])
    if shared_bytes > runtime.MOST_SHARED_BYTES:
        raise DeviceError(ERRORS["InvalidValue"])
    if threads > function.most_threads:
        raise DeviceError(ERRORS["LaunchOutOfResources"])
