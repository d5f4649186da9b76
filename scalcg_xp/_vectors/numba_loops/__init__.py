"""The compiled passes of the fused CPU kernels. Importing this package imports Numba.

A pass gets one chunk of the vectors, and takes it a block at a time through small loops that each
use SIMD. What one loop leaves for the next stays in cache. An option that a run does not use is an
empty array, and its loops are skipped.

The passes are serial and release the GIL; `ChunkRunner` spreads the chunks over threads. Numba's
own threads are not used, since they abort after a fork or with two callers at once.
"""

from scalcg_xp._vectors.numba_loops.advance import advance
from scalcg_xp._vectors.numba_loops.blocks import Operands
from scalcg_xp._vectors.numba_loops.gram import gram
from scalcg_xp._vectors.numba_loops.measure import measure, total
from scalcg_xp._vectors.numba_loops.trial import trial

__all__ = ["Operands", "advance", "gram", "measure", "total", "trial"]
