"""The sets of kernels that make the vector layer's passes, and the choice among them."""

from scalcg_xp._kernels.choice import KERNELS, Choice, choose_kernels, fused_obstacle, graph_kernels
from scalcg_xp._kernels.cuda.filters import CudaFilter
from scalcg_xp._kernels.portable.formulas import WHOLE, chord, on_path
from scalcg_xp._kernels.portable.graphs import Adjacency, GraphKernels, Level, Segments

__all__ = [
    "KERNELS",
    "WHOLE",
    "Adjacency",
    "Choice",
    "CudaFilter",
    "GraphKernels",
    "Level",
    "Segments",
    "choose_kernels",
    "chord",
    "fused_obstacle",
    "graph_kernels",
    "on_path",
]
