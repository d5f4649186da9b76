"""The compiled passes of the fused CPU kernels. Importing this package imports Numba.

Each pass is built for a `Variant`, whose flags are constants to the compiler. A run therefore
compiles only what it uses, and gets one SIMD loop over all its vectors, which lets the processor
fetch them side by side. The pairs follow a block at a time, while that loop's results are in cache.

The passes are serial and release the GIL; `ChunkRunner` spreads the chunks over threads. Numba's
own threads are not used, since they abort after a fork or with two callers at once.
"""

from scalcg_xp._kernels.numba.advance import advance_for
from scalcg_xp._kernels.numba.blocks import Operands, Variant
from scalcg_xp._kernels.numba.measure import measure_for
from scalcg_xp._kernels.numba.renew import renew_for
from scalcg_xp._kernels.numba.trial import trial_for

__all__ = ["Operands", "Variant", "advance_for", "measure_for", "renew_for", "trial_for"]
