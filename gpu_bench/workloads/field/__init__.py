"""Workloads as their fields run them. Each imports its own library, from the `field` extra."""

from collections.abc import Callable

from gpu_bench.workloads.field import control, inverse_problems, learning, molecules
from gpu_bench.workloads.field.workload import Workload

WORKLOADS: dict[str, Callable[[], Workload]] = {
    "atoms": molecules.nanoparticle,
    "protein": molecules.protein,
    "assimilation": inverse_problems.data_assimilation,
    "waveforms": inverse_problems.waveform_inversion,
    "tomography": inverse_problems.tomography,
    "style": learning.style_transfer,
    "quantum": control.quantum_gate,
    "pinn": learning.physics_informed,
    "sparse": learning.sparse_model,
}

__all__ = ["WORKLOADS", "Workload"]
