"""Orthonormal cosine and sine transforms of type II, by whichever way is quickest."""

import math
from collections.abc import Sequence
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np

from scalcg_xp._basics.arrays import Array, Namespace, dtype_name
from scalcg_xp._basics.errors import is_installed
from scalcg_xp._basics.threads import thread_count
from scalcg_xp._metrics.axes import along, counted, part, spread

# On the host, a product with the matrix beats any FFT up to the first length. Up to the second, on
# enough lines, it beats NumPy's, and SciPy's where the length has a large prime factor.
_SHORT, _LONGEST_MATRIX, _LEAST_LINES = 96, 700, 32
# Fewer entries do not repay importing SciPy, or starting its threads.
_LEAST_FOR_SCIPY, _LEAST_FOR_THREADS = 40_000, 100_000


class Axis(NamedTuple):
    number: int  # from the end, and so negative
    is_odd: bool  # sines suit an edge that is fixed, and cosines one that is free


def transformed(
    xp: Namespace,
    a: Array,
    axes: tuple[Axis, ...],
    back: bool = False,
    overwrite: bool = False,
    weights: Sequence[Array] = (),
) -> Array:
    """The `weights` are those of `device_weights`, if the caller has kept them."""
    for k, (index, is_odd) in enumerate(axes):
        m, size = a.shape[index], math.prod(a.shape)
        fft = _scipy() if xp is np and size >= _LEAST_FOR_SCIPY and m > _SHORT else None
        suits_a_matrix = m <= min(_LONGEST_MATRIX, size // _LEAST_LINES) and not (
            fft and is_smooth(m)
        )
        if xp is np and (m <= _SHORT or suits_a_matrix):
            matrix = _matrix(m, is_odd, dtype_name(a.dtype))
            a = along(np, matrix.T if back else matrix, a, index)
        elif fft:
            workers = thread_count() if size >= _LEAST_FOR_THREADS else 1
            a = (fft.dst if is_odd else fft.dct)(
                a, 2 + back, None, index, "ortho", overwrite, workers
            )
        else:
            own = weights[2 * k : 2 * k + 2] or _weights(xp, a, index, is_odd)
            a = (_back_by_fft if back else _by_fft)(xp, a, index, is_odd, own[back])
        overwrite = True
    return a


@cache
def is_smooth(m: int) -> bool:
    """Whether an FFT of this length is quick."""
    for prime in (2, 3, 5, 7, 11, 13):
        while m % prime == 0:
            m //= prime
    return m == 1


@cache
def _scipy() -> Any:
    if not is_installed("scipy"):
        return None
    from scipy import fft

    return fft


@lru_cache(16)
def _matrix(m: int, is_odd: bool, dtype: str) -> Any:
    angles = np.outer(np.arange(m) + is_odd, np.arange(m) + 0.5) * (np.pi / m)
    waves = np.sin(angles) if is_odd else np.cos(angles)
    return (waves / np.linalg.norm(waves, axis=1, keepdims=True)).astype(dtype)


def device_weights(xp: Namespace, like: Array, axes: tuple[Axis, ...]) -> list[Array]:
    """Two for each axis of an array like this. Making them anew would triple the launches."""
    return [] if xp is np else [each for axis in axes for each in _weights(xp, like, *axis)]


def _weights(xp: Namespace, a: Array, index: int, is_odd: bool) -> tuple[Array, Array]:
    """Complex factors for each frequency, there and back: its norm, and a shift by half a cell."""
    if xp is np and a.shape[index] <= _LEAST_FOR_SCIPY:
        return _host_weights(a.shape[index], index, is_odd, dtype_name(a.dtype))
    return _computed_weights(xp, a, a.shape[index], index, is_odd)


@lru_cache(16)
def _host_weights(m: int, index: int, is_odd: bool, dtype: str) -> tuple[Array, Array]:
    return _computed_weights(np, np.zeros(0, dtype), m, index, is_odd)


def _computed_weights(
    xp: Namespace, like: Array, m: int, index: int, is_odd: bool
) -> tuple[Array, Array]:
    k = spread(xp, counted(xp, like, m + is_odd, int(is_odd)), index)
    kind = xp.complex64 if like.dtype == xp.float32 else xp.complex128
    turn = xp.exp(xp.astype(k, kind) * (-0.5j * np.pi / m)) * (1j if is_odd else 1.0)
    is_end = (k == 0) | (k == m)
    return xp.where(is_end, 2**0.5 * turn, 2 * turn), xp.where(is_end, 2**0.5 / turn, 1 / turn)


def _by_fft(xp: Namespace, a: Array, index: int, is_odd: bool, weights: Array) -> Array:
    m = a.shape[index]
    # NumPy stays in float32 only with this norm.
    waves = part(xp.fft.rfft(a, n=2 * m, axis=index, norm="ortho"), index, int(is_odd), m + is_odd)
    return xp.real(waves * weights)


def _back_by_fft(xp: Namespace, a: Array, index: int, is_odd: bool, weights: Array) -> Array:
    m, waves = a.shape[index], a * weights
    if is_odd:
        waves = xp.concat([xp.zeros_like(part(waves, index, 0, 1)), waves], axis=index)
    return part(xp.fft.irfft(waves, n=2 * m, axis=index, norm="ortho"), index, 0, m)
