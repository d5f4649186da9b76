"""What one call costs in CuPy 14: its launches, each with the bytes that it moves."""

import math

import numpy as np

_REDUCTIONS = "sum", "mean", "max", "min", "any", "all"
# A reduction is long from so many terms for each result, and so many results fill a device.
_LONG, _ENOUGH_RESULTS = 1 << 14, 64


def _bytes(a):
    """A broadcast array is read from the cache."""
    return math.prod(m for m, k in zip(a.shape, a.strides, strict=True) if k) * a.itemsize


def launches(name, inputs, result, args, kwargs):
    plain = sum(map(_bytes, inputs)) + result.nbytes
    if "fft" in name:
        return _of_fft(name, inputs[0], result, kwargs)
    # _routines_manipulation.pyx joins in one kernel only more than 8 arrays, of under 2 MB each.
    if name in ("stack", "concatenate") and (len(inputs) <= 8 or plain >= len(inputs) << 22):
        return [2 * a.nbytes for a in inputs]
    if "matmul" in name and all(a.ndim == 1 for a in inputs):  # a product, and then its sum
        return [sum(map(_bytes, inputs)) + inputs[0].nbytes, inputs[0].nbytes]
    if "matmul" in name and result.ndim > 2:  # a batched product packs its operands
        return [2 * a.nbytes for a in inputs if not a.flags.c_contiguous] + [plain]
    return [plain]


def _of_fft(name, a, result, kwargs):
    """fft/_fft.py. cuFFT is taken to make one pass for each axis."""
    axes = kwargs.get("axes") or [kwargs.get("axis", -1)]
    is_back, costs = name.startswith("i"), []
    n = kwargs.get("n")
    length = (n // 2 + 1 if is_back else n) if n else a.shape[axes[-1]]
    size = a.nbytes * length // a.shape[axes[-1]]
    if length > a.shape[axes[-1]]:  # it fills an array with zeros, and copies into that
        costs += [size, 2 * a.nbytes]
    if axes[-1] % a.ndim != a.ndim - 1 or not (costs or a.flags.c_contiguous) or is_back:
        costs.append(2 * size)  # to pack the lines, or since cuFFT would overwrite its input
    costs += [size + result.nbytes] * len(axes)
    if (kwargs.get("norm") or "backward") in ("ortho", "backward" if is_back else "forward"):
        costs.append(2 * result.nbytes)
    return costs


def is_narrow_sum(name, inputs, result, kwargs):
    """Unless it takes the whole array, a sum gets at most one block for each result."""
    if name not in _REDUCTIONS or kwargs.get("axis") is None:
        return False
    a = inputs[0]
    axes = sorted(k % a.ndim for k in np.atleast_1d(kwargs["axis"]))
    if len(axes) == a.ndim:
        return False
    return a.size >= _LONG * result.size and result.size < _ENOUGH_RESULTS
