"""The sets of kernels that make the vector layer's passes, and the choice among them."""

from scalcg_xp._kernels.choice import KERNELS, Choice, choose_kernels, fused_obstacle
from scalcg_xp._kernels.cuda.filters import CudaFilter
from scalcg_xp._kernels.portable.formulas import WHOLE, chord, on_path

__all__ = [
    "KERNELS",
    "WHOLE",
    "Choice",
    "CudaFilter",
    "choose_kernels",
    "chord",
    "fused_obstacle",
    "on_path",
]
