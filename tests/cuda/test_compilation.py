"""The shipped CUDA source, through the real NVRTC. This needs no GPU."""

import re

import pytest
from cupy.cuda import nvrtc

from gpu_bench.commands import roofline
from gpu_bench.measuring.host_time import host_seconds
from gpu_bench.measuring.instructions import compile_for
from scalcg_xp._kernels.cuda import filters, graphs
from scalcg_xp._kernels.cuda import kernels as cuda_kernels
from scalcg_xp.problems import _fused

MODULES = (
    {
        types: (
            cuda_kernels.source(),
            (
                *cuda_kernels.instantiations(types),
                *(cuda_kernels.measure_instantiation(types, bounded) for bounded in (False, True)),
            ),
        )
        for types in ("float,float", "double,float", "double,double")
    }
    | {
        "filters": (
            filters.source(),
            tuple(
                dict.fromkeys(
                    name
                    for types in (("float", "float"), ("double", "float"), ("double", "double"))
                    for axes in (1, 2, 3)
                    for name in filters.instantiations(*types, axes)
                )
            ),
        )
    }
    | {real: (graphs.source(), graphs.instantiations(real)) for real in ("float", "double")}
    | {"grids": (_fused.source(), _fused.instantiations("float") + _fused.instantiations("double"))}
)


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
    if "," in module:
        registers = re.findall(r"(?s)entry function '_Z7measure.*?Used (\d+) registers", log)
        assert len(registers) == 2
        assert max(map(int, registers)) <= 64


def test_memory_bounds_every_pass_in_float32():
    card = roofline.CARDS[0]  # the T4 has the least arithmetic for its bandwidth
    loads = {case.name: max(case.loads(card)) for case in roofline.cases(card)}
    assert max(loads.values()) < 1, loads


def test_the_estimate_follows_the_measured_host_time():
    assert 0 < host_seconds(0) < 1
    quick, slow = (next(roofline._estimates({0: seconds}))[-1] for seconds in (4e-5, 94e-5))
    assert (quick, slow) == ("7e+05", "7e+06")  # 0.1 and 1 ms, at 44 bytes and 320 GB/s


def test_sums_in_float64_would_show():
    card = roofline.CARDS[1]
    assert next(roofline.cases(card, sums_in_float32=False)).loads(card)[1] > 1


def test_a_spill_would_show():
    source, names = cuda_kernels.source(), ("measure<double,double,true>",)
    cramped = source.replace("bounds__(THREADS, 4)", "bounds__(THREADS, 8)")
    assert any(stores for _, stores, _ in local_memory(compile_for("sm_80", cramped, names)[1]))


def test_a_broken_kernel_fails():
    source, names = MODULES["double,double"]
    with pytest.raises(nvrtc.NVRTCError):
        compile_for("sm_80", source.replace("x[i] = moved;", "x[i] = move;"), names)
