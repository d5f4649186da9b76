"""Making C functions jump to Python ones, on x86-64 Linux."""

import atexit
import ctypes
import mmap
import re
import struct
import subprocess
import sys
import traceback

from tests.simulator.building import compiled, remembered
from tests.simulator.events import note

FUNCTIONS = {}  # by C name: the signature, and the Python function
FAULT = 999  # CUDA's code for an unknown error
libc = ctypes.CDLL(None)

_TYPES = {
    "p": ctypes.c_uint64,  # a pointer or a handle
    "q": ctypes.c_int64,
    "i": ctypes.c_int,
    "u": ctypes.c_uint,
    "f": ctypes.c_float,
    "d": ctypes.c_double,
}
_LOAD_R11, _JUMP_TO_R11, _RETURN_ZERO = b"\x49\xbb", b"\x41\xff\xe3", b"\x31\xc0\xc3"
_PATCH_BYTES = 16
_callbacks = {}  # by the address that jumps to each


class DeviceError(Exception):
    """An error that a real device would give too. The argument is its code."""


def entry(signature, *names):
    """Register a function under these C names, or its own. It returns a status, or None for 0.

    The signature has a letter of `_TYPES` for each argument. Unused ones at the end are left out.
    """

    def register(function):
        for name in names or [function.__name__]:
            FUNCTIONS[name] = signature, function
        return function

    return register


def succeed(*names):
    """Register C functions that have nothing to do here."""
    entry("", *names)(lambda: 0)


def answer(form, value, place, *names):
    """Register C functions that only write this number, through the argument at this place."""
    entry("p" * (place + 1), *names)(lambda *arguments: put(arguments[place], form, value))


def put(address, form, *values):
    """Write to host memory, by a format of `struct`. A null pointer asks for nothing."""
    if address:
        packed = struct.pack(form, *values)
        ctypes.memmove(address, packed, len(packed))


def get(address, form):
    return struct.unpack(form, ctypes.string_at(address, struct.calcsize(form)))


def is_of_the_driver(name):
    return name[2].isupper()  # cuLaunchKernel, and not cudaMalloc or cublasCreate


def _symbols(*arguments):
    return subprocess.check_output(["nm", *arguments], text=True)


def needed_from(library, users):
    """The soname of a library, and the functions that these modules take from it."""

    def find():
        found = re.findall(rf"U (\w+)@(lib{library}\.so\.\d+)", _symbols("-D", *users))
        return found[0][1], sorted({name for name, _ in found})

    return remembered(library, users, find)


def replace_library(soname, names):
    """Load a library of that name, which the loader then prefers to any on disk."""
    names = sorted(names)
    body = f'{{ __asm__(".fill {_PATCH_BYTES}, 1, 0x90"); }}'  # room for the jump
    text = "".join(f"void {name}(void) {body}\n" for name in names)
    library = compiled(text, lambda: text, f"-Wl,-soname,{soname},--default-symver")
    for name in names:
        _redirect(_address_of(library[name]), name)


def take_over(path, pattern):
    """Redirect the functions inside an extension module whose symbols match the pattern."""

    def find():
        wanted = rf"^(\w+) [tT] ({pattern}|PyInit_\w+)(?:\(.*\))?$"
        found = re.findall(wanted, _symbols("-C", path), re.M)
        return {name: int(offset, 16) for offset, name in found}

    offsets = remembered(pattern, [path], find)
    exported = "PyInit_" + path.name.partition(".")[0]
    if exported not in offsets or len(offsets) == 1:
        raise RuntimeError(f"The simulator needs the symbols of {path.name}, which has none.")
    base = _address_of(ctypes.CDLL(str(path))[exported]) - offsets.pop(exported)
    for name, offset in offsets.items():
        _redirect(base + offset, name)


def _address_of(function):
    return ctypes.cast(function, ctypes.c_void_p).value


def _redirect(address, name):
    def missing():
        raise NotImplementedError(f"{name} is not simulated")

    signature, function = FUNCTIONS.get(name, ("", missing))

    def call(*arguments):
        try:
            return function(*arguments) or 0
        except DeviceError as error:
            return error.args[0]
        except BaseException:  # no exception can pass through C
            note("fault", name)
            print(f"FAULT OF THE SIMULATOR in {name}", file=sys.stderr)
            traceback.print_exc()
            return FAULT if name.startswith("cuda") or is_of_the_driver(name) else 1

    callback = ctypes.CFUNCTYPE(ctypes.c_int64, *map(_TYPES.get, signature))(call)
    _callbacks[address] = callback
    offset = address % mmap.PAGESIZE
    access = mmap.PROT_READ | mmap.PROT_WRITE | mmap.PROT_EXEC
    libc.mprotect(ctypes.c_void_p(address - offset), offset + _PATCH_BYTES, access)
    put(address, "<2sQ3s", _LOAD_R11, _address_of(callback), _JUMP_TO_R11)


@atexit.register
def _disconnect():
    """CuPy frees its handles while Python shuts down, when no callback may run."""
    for address in _callbacks:
        put(address, "3s", _RETURN_ZERO)
