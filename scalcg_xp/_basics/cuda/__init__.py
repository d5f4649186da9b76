"""What all CUDA kernels share: sums over a block, and the way to build them."""

from scalcg_xp._basics.cuda.modules import (
    C_TYPES,
    OPTIONS,
    THREADS,
    WARP,
    by_value,
    load,
    read_source,
)

__all__ = ["C_TYPES", "OPTIONS", "THREADS", "WARP", "by_value", "load", "read_source"]
