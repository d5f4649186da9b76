"""Watching the real NVRTC. It makes machine code as for a user, but the device gets the PTX."""

import re
import struct
import sys
import time
from typing import NamedTuple

from tests.simulator.events import note

_SYMBOL_TABLE, _CUDA_INFO = 2, 0x70000000  # kinds of sections
_SYMBOL_BYTES = 24
# In CUDA's section, this starts a record of a kernel's symbol and its number of registers.
_REGISTERS = re.compile(rb"\x04\x2f\x08\x00(.{8})", re.S)


class _Section(NamedTuple):
    """The start of a header in a 64-bit ELF file."""

    name: int
    kind: int
    flags: int
    address: int
    offset: int
    size: int
    link: int


def _registers(cubin):
    """Each kernel's symbol and registers, from the ELF file that is meant for a real device."""
    (start,) = struct.unpack_from("Q", cubin, 40)
    size, count = struct.unpack_from("HH", cubin, 58)
    sections = [
        _Section(*struct.unpack_from("IIQQQQI", cubin, start + k * size)) for k in range(count)
    ]
    symbols = next(section for section in sections if section.kind == _SYMBOL_TABLE)
    for section in sections:
        if section.kind != _CUDA_INFO:
            continue
        for record in _REGISTERS.findall(cubin, section.offset, section.offset + section.size):
            symbol, registers = struct.unpack("II", record)
            (name,) = struct.unpack_from("I", cubin, symbols.offset + _SYMBOL_BYTES * symbol)
            name += sections[symbols.link].offset
            yield cubin[name : cubin.index(0, name)].decode(), registers


def watch():
    from cupy_backends.cuda.libs import nvrtc

    compile_program, get_cubin = nvrtc.compileProgram, nvrtc.getCUBIN

    def timed(program, options):
        start = time.thread_time()  # the clock that other work on the machine changes least
        compile_program(program, options)
        seconds = time.thread_time() - start
        names = re.findall(rb"\.entry (\w+)", nvrtc.getPTX(program))
        note("nvrtc", b" ".join(names).decode(), seconds)

    def as_ptx(program):
        """Only for CuPy's compiler. Other callers, such as the roofline, read the machine code."""
        cubin = get_cubin(program)
        if sys._getframe(1).f_globals["__name__"] != "cupy.cuda.compiler":
            return cubin
        notes = "".join(f"// registers {symbol} {count}\n" for symbol, count in _registers(cubin))
        return notes.encode() + nvrtc.getPTX(program)

    nvrtc.compileProgram = timed
    nvrtc.getCUBIN = as_ptx
