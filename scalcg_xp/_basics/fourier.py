"""Real FFTs of any library. On CuPy their plans are kept apart from the caller's.

Choosing a grid's shape and edges takes transforms of some twenty sizes. CuPy's own cache holds 16
plans, so they would push out the objective's, and each solve would make them all again.
"""

import threading
from collections import OrderedDict
from collections.abc import Sequence
from typing import Any

from scalcg_xp._basics.arrays import Array, Namespace, library_name

_MOST_PLANS = 64
# A plan holds a work area, which may be as large as its data. Together those may take this
# multiple of the largest, or else so many bytes.
_MOST_LARGEST_AREAS, _FREE_BYTES = 8, 1 << 26


class _Plans(threading.local):
    """Those of one thread, since a plan cannot serve two at once. The newest comes last."""

    def __init__(self) -> None:
        self.kept: OrderedDict[tuple[Any, ...], tuple[Any, int]] = OrderedDict()

    def get(self, a: Array, lengths: tuple[int, ...], axes: tuple[int, ...], kind: str) -> Any:
        from cupyx.scipy.fftpack import get_fft_plan

        key = a.device.id, a.shape, a.dtype, lengths, axes
        if key in self.kept:
            self.kept.move_to_end(key)
        else:
            self.kept[key] = get_fft_plan(a, lengths, axes, kind), a.nbytes
            while self._is_too_full():
                self.kept.popitem(last=False)
        return self.kept[key][0]

    def _is_too_full(self) -> bool:
        areas = [data_bytes for _, data_bytes in self.kept.values()]
        allowed = max(_MOST_LARGEST_AREAS * max(areas), _FREE_BYTES)
        return len(areas) > _MOST_PLANS or sum(areas) > allowed


_plans = _Plans()


def forget_plans() -> None:
    """Free the work areas of this thread's plans."""
    _plans.kept.clear()


class _CupyFft:
    """The four real transforms of `cupy.fft`. Those along several axes need a packed array."""

    def rfftn(self, a: Array, s: Sequence[int], axes: Sequence[int], norm: str) -> Array:
        import cupy

        with _plans.get(a, tuple(s), tuple(axes), "R2C"):
            return cupy.fft.rfftn(a, s, axes, norm)

    def irfftn(self, a: Array, s: Sequence[int], axes: Sequence[int], norm: str) -> Array:
        import cupy

        with _plans.get(a, tuple(s), tuple(axes), "C2R"):
            return cupy.fft.irfftn(a, s, axes, norm)

    def rfft(self, a: Array, n: int, axis: int, norm: str) -> Array:
        return self.rfftn(_packed(a), [n], [axis], norm)

    def irfft(self, a: Array, n: int, axis: int, norm: str) -> Array:
        return self.irfftn(_packed(a), [n], [axis], norm)


def _packed(a: Array) -> Array:
    """CuPy makes no plan for an array with gaps."""
    return a if a.flags.c_contiguous else a.copy()


def fft_of(xp: Namespace) -> Any:
    """What takes the place of `xp.fft`."""
    return _CupyFft() if library_name(xp) == "cupy" else xp.fft
