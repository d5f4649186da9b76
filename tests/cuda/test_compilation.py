"""The shipped CUDA source, through the real NVRTC. This needs no GPU."""

import re

import pytest
from cupy.cuda import nvrtc

from scalcg_xp._cuda import OPTIONS
from scalcg_xp._vectors import fused_cuda
from scalcg_xp.problems import _fused

MODULES = {
    types: (fused_cuda.source(), fused_cuda.instantiations(types))
    for types in ("float,float", "double,float", "double,double")
} | {"grids": (_fused.source(), _fused.instantiations("float") + _fused.instantiations("double"))}


def compile_for(architecture, source, names):
    program = nvrtc.createProgram(source, "kernels.cu", [], [])
    try:
        for name in names:
            nvrtc.addNameExpression(program, name)
        options = [*OPTIONS, "-ftz=true", f"-arch={architecture}", "--ptxas-options=-v"]
        nvrtc.compileProgram(program, options)
        return nvrtc.getCUBIN(program), nvrtc.getProgramLog(program)
    finally:
        nvrtc.destroyProgram(program)


def local_memory(log):
    pattern = r"(\d+) bytes stack frame, (\d+) bytes spill stores, (\d+) bytes spill loads"
    return [tuple(map(int, found)) for found in re.findall(pattern, log)]


@pytest.mark.parametrize("architecture", ["sm_75", "sm_80", "sm_90", "sm_120"])
@pytest.mark.parametrize("module", MODULES)
def test_every_instantiation_compiles_without_spills(architecture, module):
    source, names = MODULES[module]
    cubin, log = compile_for(architecture, source, names)
    assert cubin.startswith(b"\x7fELF")
    assert "warning" not in log
    assert local_memory(log) == [(0, 0, 0)] * len(names)


def test_a_spill_would_show():
    source, names = MODULES["double,double"]
    cramped = source.replace("bounds__(THREADS, 2)", "bounds__(THREADS, 8)")
    assert any(stores for _, stores, _ in local_memory(compile_for("sm_80", cramped, names)[1]))


def test_a_broken_kernel_fails():
    source, names = MODULES["double,double"]
    with pytest.raises(nvrtc.NVRTCError):
        compile_for("sm_80", source.replace("x[i] = moved;", "x[i] = move;"), names)
