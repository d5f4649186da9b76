"""Instruction counts of the compiled CUDA kernels. This needs NVRTC and nvdisasm, but no GPU."""

import importlib.metadata
import re
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from scalcg_xp._basics.cuda import OPTIONS

_FLOAT64 = re.compile(r"\bD(ADD|MUL|FMA|SETP|MNMX)\b|F64|64H")
_TARGET = re.compile(r"BRA.*\((\.L_x_\d+)")


class Count(NamedTuple):
    instructions: float
    in_float64: float  # conversions included


def compile_for(architecture: str, source: str, names: tuple[str, ...]) -> tuple[bytes, str]:
    """The binary and the compiler's log, with CuPy's options."""
    from cupy.cuda import nvrtc

    program = nvrtc.createProgram(source, "kernels.cu", [], [])
    try:
        for name in names:
            nvrtc.addNameExpression(program, name)
        options = [*OPTIONS, "-ftz=true", f"-arch={architecture}", "--ptxas-options=-v"]
        nvrtc.compileProgram(program, options)
        # CuPy drops the last byte, as if it ended a string.
        return nvrtc.getCUBIN(program) + b"\0", nvrtc.getProgramLog(program)
    finally:
        nvrtc.destroyProgram(program)


def per_element(architecture: str, source: str, name: str, elements_per_thread: int) -> Count:
    """An upper bound for a kernel with at most one loop: every branch counts as taken."""
    code, labels = _disassembled(compile_for(architecture, source, (name,))[0])
    jumps = {k: labels[to[1]] for k, line in enumerate(code) if (to := _TARGET.search(line))}
    # What follows is for warps that reach a shuffle apart, and for dividing very small numbers.
    end = min(
        [to for k, to in jumps.items() if "BRA.DIV" in code[k]]
        + [to for label, to in labels.items() if label.startswith("$")]
        + [len(code)]
    )
    # The compiler may make several versions of the loop, of which a thread runs one.
    loops = [_count(code[to : k + 1]) for k, to in jumps.items() if to < k < end]
    outside = _count(code[:end]) - sum(loops)
    if outside.min() < 0:
        raise RuntimeError(f"{name} has nested loops, which cannot be counted.")
    return Count(*(np.max(loops or [0 * outside], axis=0) + outside / elements_per_thread).tolist())


def _count(code: list[str]) -> NDArray[np.int64]:
    return np.array([len(code), sum(bool(_FLOAT64.search(line)) for line in code)])


def _disassembled(binary: bytes) -> tuple[list[str], dict[str, int]]:
    """The instructions, and where each label points."""
    files = importlib.metadata.files("nvidia-cuda-nvdisasm") or []
    tool = next(file.locate() for file in files if file.stem == "nvdisasm")
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "kernel.cubin")).write_bytes(binary)
        listing = subprocess.check_output([tool, "-c", path], text=True)
    code: list[str] = []
    labels = {}
    for line in listing.splitlines():
        if label := re.match(r"(\S+):$", line):
            labels[label[1]] = len(code)
        elif instruction := re.match(r"\s+/\*\w+\*/\s+(.*);", line):
            code.append(instruction[1])
    return code, labels
