"""Orthonormal cosine and sine transforms of type II, by whichever way is quickest."""

from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np

from scalcg_xp._basics.arrays import Array, Namespace, dtype_name
from scalcg_xp._basics.errors import is_installed
from scalcg_xp._basics.threads import thread_count
from scalcg_xp._metrics.axes import along, counted, part, spread

# On the host, a product with the matrix beats SciPy up to the first length. Up to the second it
# beats NumPy's FFT, and SciPy's where the length has a large prime factor.
_SHORT, _LONGEST_MATRIX = 96, 700
# Fewer entries do not repay starting SciPy's threads.
_LEAST_FOR_THREADS = 100_000


class Axis(NamedTuple):
    number: int  # from the end, and so negative
    is_odd: bool  # sines suit an edge that is fixed, and cosines one that is free


def transformed(
    xp: Namespace, a: Array, axes: tuple[Axis, ...], back: bool = False, overwrite: bool = False
) -> Array:
    for index, is_odd in axes:
        m = a.shape[index]
        if xp is not np:
            a = (_back_by_fft if back else _by_fft)(xp, a, index, is_odd)
        elif m <= _SHORT or (m <= _LONGEST_MATRIX and not (_scipy() and is_smooth(m))):
            matrix = _matrix(m, is_odd, dtype_name(a.dtype))
            a = along(np, matrix.T if back else matrix, a, index)
        elif fft := _scipy():
            workers = thread_count() if a.size >= _LEAST_FOR_THREADS else 1
            function = fft.dst if is_odd else fft.dct
            a = function(a, 2 + back, None, index, "ortho", overwrite, workers)
        else:
            a = (_back_by_fft if back else _by_fft)(np, a, index, is_odd)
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


def _weights(xp: Namespace, a: Array, index: int, is_odd: bool) -> tuple[Array, Array]:
    """For each frequency, as a complex number: its norm, and a shift by half a cell."""
    m = a.shape[index]
    k = spread(xp, counted(xp, a, m) + int(is_odd), index)
    angle = k * (np.pi / (2 * m))
    norm = xp.where((k == 0) | (k == m), xp.ones_like(k), 2**0.5 * xp.ones_like(k))
    cos, sin = norm * xp.cos(angle), norm * xp.sin(angle)
    return (sin, cos) if is_odd else (cos, -sin)


def _by_fft(xp: Namespace, a: Array, index: int, is_odd: bool) -> Array:
    m, (real, imaginary) = a.shape[index], _weights(xp, a, index, is_odd)
    # NumPy stays in float32 only with this norm.
    waves = xp.fft.rfft(a, n=2 * m, axis=index, norm="ortho")
    waves = part(waves, index, int(is_odd), m + is_odd)
    return xp.real(waves) * (2**0.5 * real) - xp.imag(waves) * (2**0.5 * imaginary)


def _back_by_fft(xp: Namespace, a: Array, index: int, is_odd: bool) -> Array:
    m, (real, imaginary) = a.shape[index], _weights(xp, a, index, is_odd)
    kind = xp.complex64 if a.dtype == xp.float32 else xp.complex128
    # Dividing by the weights, which are of size 1 or sqrt 2, is this product.
    share = 2**0.5 / (real * real + imaginary * imaginary)
    waves = a * (xp.astype(share * real, kind) - 1j * xp.astype(share * imaginary, kind))
    if is_odd:
        waves = xp.concat([xp.zeros_like(part(waves, index, 0, 1)), waves], axis=index)
    return part(xp.fft.irfft(waves, n=2 * m, axis=index, norm="ortho"), index, 0, m)
