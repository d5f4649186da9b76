"""The simulated machine. A test may change these between two calls."""

import os
from dataclasses import dataclass, field
from pathlib import Path

ROOT = Path(__file__).parents[2]
CACHE = Path(os.environ.get("CUDA_SIM_CACHE", ROOT / ".simulator_cache"))

# The compute capability of each device. The first two share their compiled kernels, and the last
# is a T4, which has no TF32.
CAPABILITIES = 80, 80, 75


@dataclass
class Settings:
    capacities: list = field(default_factory=lambda: [1 << 32] * len(CAPABILITIES))  # in bytes
    backwards: bool = False  # blocks, warps and threads run from the last to the first
    registers: int | None = None  # that every kernel reports, in place of NVRTC's count


settings = Settings()
