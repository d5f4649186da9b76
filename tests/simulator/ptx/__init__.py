"""Translating one kernel of a PTX module to C, with the names of machine.h.

A register holds bits, and each use casts them. The reference is NVIDIA's "Parallel Thread
Execution ISA". An instruction that is missing raises `NotImplementedError` with its text.
"""

from tests.simulator.ptx.parsing import Kernel, Module
from tests.simulator.ptx.translation import translated

__all__ = ["Kernel", "Module", "translated"]
