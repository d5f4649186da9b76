"""Building CUDA source for the CPU emulator, and launching into it."""

import ctypes
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np

# CuPy's rules: a device array goes as its address, a structure by value, and a bare
# Python number as a 64-bit one.
_PYTHON_NUMBERS = {bool: np.bool_, int: np.int64, float: np.float64}


@cache
def build(source, names):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernels.cu").write_text(source)
        subprocess.run(
            [
                *("g++", "-std=c++17", "-O1", "-shared", "-fPIC", "-fno-gnu-unique"),
                *("-U_FORTIFY_SOURCE", "-fcf-protection=none"),  # both forbid changing stacks
                f'-DKERNEL_SOURCE="{folder}/kernels.cu"',
                "-DKERNELS=" + " ".join(f"EXPORT({name})" for name in names),
                *(Path(__file__).with_suffix(".cpp"), "-o", f"{folder}/kernels.so"),
            ],
            check=True,
        )
        library = ctypes.CDLL(f"{folder}/kernels.so")
    library.signature.restype = ctypes.c_char_p
    library.launch.restype = ctypes.c_bool
    return library


def launch(library, kernel, grid, block, arguments, backwards):
    """Where a GPU would misread an argument in silence, this raises."""
    packed, spelled = [], []
    for argument in arguments:
        if isinstance(argument, np.ndarray) and argument.dtype.kind != "V":
            assert argument.flags.c_contiguous, "a raw kernel ignores strides"
            packed.append(np.array(argument.ctypes.data, dtype=np.uintp))
            spelled.append("*" + argument.dtype.str[1:])
        else:
            packed.append(np.array(argument, dtype=_PYTHON_NUMBERS.get(type(argument))))
            spelled.append(packed[-1].dtype.str[1:])
    assert spelled == library.signature(kernel).decode().split()
    pointers = (ctypes.c_void_p * len(packed))(*(value.ctypes.data for value in packed))
    assert library.launch(kernel, *grid, *block, pointers, backwards), "bad launch or barrier"
