"""Orthonormal real transforms, with the frequencies in order, by whichever way is quickest."""

import math
from collections.abc import Sequence
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np

from scalcg_xp._basics.arrays import Array, Namespace, dtype_name, scaled_as
from scalcg_xp._basics.errors import is_installed
from scalcg_xp._basics.fourier import fft_of
from scalcg_xp._basics.threads import thread_count
from scalcg_xp._kernels import CudaFilter
from scalcg_xp._metrics.kinds.axes import along, counted, part, spread

# On the host, a product with the matrix beats any FFT up to the first length. Up to the second, on
# enough lines, it beats NumPy's, and SciPy's where the length has a large prime factor.
_ALWAYS_MATRIX, _LONGEST_MATRIX, _LINES_FOR_MATRIX = 96, 700, 32
# Fewer entries do not repay importing SciPy, or starting its threads.
_LEAST_FOR_SCIPY, _LEAST_FOR_THREADS = 40_000, 100_000


# An axis's edges. They take cosines or sines of type II, or Fourier's cosines and sines in turn.
FREE, FIXED, PERIODIC = range(3)


class Axis(NamedTuple):
    number: int  # from the end, and so negative
    edge: int

    @property
    def first_frequency(self) -> int:
        return int(self.edge == FIXED)


def filtered(
    xp: Namespace,
    a: Array,
    axes: tuple[Axis, ...],
    p: Array,
    scales: tuple[Array | None, Array | None],
    unit: float = 1.0,
    weights: Sequence[Array] = (),
) -> Array:
    """C'PC a, between the `scales` before and after. It works in this unit, in the dtype of P."""
    (before, after), dtype = scales, a.dtype
    if CudaFilter.suits(xp, a, axes):
        return CudaFilter(xp, a, axes, p.dtype).filtered(p, before, after, unit)
    a = transformed(xp, _work(xp, a, 1 / unit, before, p.dtype), axes, weights=weights)
    a *= p
    a = transformed(xp, a, axes, back=True, weights=weights)
    if after is not None:
        a *= after
    return a if a.dtype == dtype else scaled_as(xp, a, unit, dtype)


def _work(xp: Namespace, a: Array, factor: float, scales: Array | None, dtype: Any) -> Array:
    """A copy to transform in place. The `factor` serves only to change the dtype."""
    if xp is not np:
        a = a if a.dtype == dtype else scaled_as(xp, a, factor, dtype)
        return a if scales is None else a * scales
    # Rows whose length has many factors of two compete for the same lines of the cache.
    m = a.shape[-1]
    work = np.empty((*a.shape[:-1], m + 16 * (m % 128 == 0 and m < a.size)), dtype)[..., :m]
    if factor != 1 and a.dtype != dtype:
        np.multiply(a, factor, work, dtype=float, casting="same_kind")
    elif scales is not None:
        return np.multiply(a, scales, work, casting="same_kind")
    else:
        work[...] = a
    return work if scales is None else np.multiply(work, scales, work)


def squares(xp: Namespace, a: Array, axes: tuple[Axis, ...], scales: Array | None) -> Array:
    """Of the coefficients of a stack of arrays times the scales, summed over the stack.

    They may be summed over the axes that are not filtered, too.
    """
    lengths = [m if k in dict(axes) else 1 for k, m in enumerate(a.shape[1:], 1 - a.ndim)]
    # The kernel gives each frequency one thread, so it does not suit few of them with long sums.
    if CudaFilter.suits(xp, a, axes) and a.size <= math.prod(lengths) ** 2:
        return xp.reshape(CudaFilter(xp, a, axes, a.dtype).squares(scales), lengths)
    a = transformed(xp, _work(xp, a, 1.0, scales, a.dtype), axes)
    a *= a
    return a[0, ...] if a.shape[0] == 1 else xp.sum(a, axis=0)


def transformed(
    xp: Namespace,
    a: Array,
    axes: tuple[Axis, ...],
    back: bool = False,
    weights: Sequence[Array] = (),
) -> Array:
    """It may overwrite `a`. The `weights` are those of `device_weights`, if they were kept."""
    for k, (index, edge) in enumerate(axes):
        m, size = a.shape[index], math.prod(a.shape)
        fft = _scipy() if xp is np and size >= _LEAST_FOR_SCIPY and m > _ALWAYS_MATRIX else None
        suits_a_matrix = m <= min(_LONGEST_MATRIX, size // _LINES_FOR_MATRIX) and not (
            fft and is_smooth(m)
        )
        if xp is np and (m <= _ALWAYS_MATRIX or suits_a_matrix):
            matrix = _matrix(m, edge, dtype_name(a.dtype))
            a = along(np, matrix.T if back else matrix, a, index)
        elif fft and edge != PERIODIC:
            workers = thread_count() if size >= _LEAST_FOR_THREADS else 1
            a = (fft.dst if edge == FIXED else fft.dct)(
                a, 2 + back, None, index, "ortho", True, workers
            )
        else:
            own = (weights[2 * k : 2 * k + 2] or _weights(xp, a, index, edge))[back]
            if edge == PERIODIC:
                a = (_back_by_fourier if back else _by_fourier)(
                    xp, fft or fft_of(xp), a, index, own
                )
            else:
                a = (_back_by_fft if back else _by_fft)(xp, a, index, edge == FIXED, own)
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
def _matrix(m: int, edge: int, dtype: str) -> Any:
    k = np.arange(m)[:, None]
    if edge == PERIODIC:
        waves = np.cos(2 * np.pi / m * ((k + 1) // 2) * k.T + np.pi / 2 * (k % 2 == 0) * (k > 0))
    else:
        angles = (k + (edge == FIXED)) * (k.T + 0.5) * (np.pi / m)
        waves = np.sin(angles) if edge == FIXED else np.cos(angles)
    return (waves / np.linalg.norm(waves, axis=1, keepdims=True)).astype(dtype)


def device_weights(xp: Namespace, like: Array, axes: tuple[Axis, ...]) -> list[Array]:
    """Two for each axis of an array like this. Making them anew would triple the launches."""
    if xp is np or CudaFilter.suits(xp, like, axes):
        return []
    return [each for axis in axes for each in _weights(xp, like, *axis)]


def _weights(xp: Namespace, a: Array, index: int, edge: int) -> tuple[Array, Array]:
    """Complex factors for each frequency, there and back: its norm, and any shift of phase."""
    if xp is np and a.shape[index] <= _LEAST_FOR_SCIPY:
        return _host_weights(a.shape[index], index, edge, dtype_name(a.dtype))
    return _computed_weights(xp, a, a.shape[index], index, edge)


@lru_cache(16)
def _host_weights(m: int, index: int, edge: int, dtype: str) -> tuple[Array, Array]:
    return _computed_weights(np, np.zeros(0, dtype), m, index, edge)


def _computed_weights(
    xp: Namespace, like: Array, m: int, index: int, edge: int
) -> tuple[Array, Array]:
    first, kind = int(edge == FIXED), xp.complex64 if like.dtype == xp.float32 else xp.complex128
    k = spread(xp, counted(xp, like, m // 2 + 1 if edge == PERIODIC else m + first, first), index)
    if edge == PERIODIC:
        # The mean becomes imaginary, so that the one zero before the m numbers comes first.
        ones = xp.ones_like(k, dtype=kind)
        there = xp.where(k == 0, 1j * ones, xp.where(2 * k == m, ones, 2**0.5 * ones))
        return there, 1 / there
    turn = xp.exp(xp.astype(k, kind) * (-0.5j * np.pi / m)) * (1j if first else 1.0)
    is_end = (k == 0) | (k == m)
    return xp.where(is_end, 2**0.5 * turn, 2 * turn), xp.where(is_end, 2**0.5 / turn, 1 / turn)


def _by_fourier(xp: Namespace, fft: Any, a: Array, index: int, weights: Array) -> Array:
    waves = fft.rfft(a, n=a.shape[index], axis=index, norm="ortho") * weights
    shape = list(a.shape)
    shape[index] = 2 * waves.shape[index]
    in_turn = xp.reshape(xp.stack([xp.real(waves), xp.imag(waves)], axis=index), tuple(shape))
    return part(in_turn, index, 1, a.shape[index] + 1)


def _back_by_fourier(xp: Namespace, fft: Any, a: Array, index: int, weights: Array) -> Array:
    m, zero = a.shape[index], xp.zeros_like(part(a, index, 0, 1))
    a = xp.concat([zero, a] if m % 2 else [zero, a, zero], axis=index)
    waves = part(a, index, 0, None, 2) * weights + part(a, index, 1, None, 2) * (1j * weights)
    return fft.irfft(waves, n=m, axis=index, norm="ortho")


def _by_fft(xp: Namespace, a: Array, index: int, is_odd: bool, weights: Array) -> Array:
    m = a.shape[index]
    # NumPy stays in float32 only with this norm.
    waves = fft_of(xp).rfft(a, n=2 * m, axis=index, norm="ortho")
    return xp.real(part(waves, index, int(is_odd), m + is_odd) * weights)


def _back_by_fft(xp: Namespace, a: Array, index: int, is_odd: bool, weights: Array) -> Array:
    m, waves = a.shape[index], a * weights
    if is_odd:
        waves = xp.concat([xp.zeros_like(part(waves, index, 0, 1)), waves], axis=index)
    return part(fft_of(xp).irfft(waves, n=2 * m, axis=index, norm="ortho"), index, 0, m)
