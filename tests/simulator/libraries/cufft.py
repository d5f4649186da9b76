"""cuFFT. A transform counts as one pass over its data for each axis."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from tests.simulator.libraries.common import streams
from tests.simulator.linking import DeviceError, answer, entry, get, put, succeed
from tests.simulator.memory import view
from tests.simulator.runtime import destroy, new_handle, note_here, objects

_INVALID_VALUE, _INVALID_SIZE = 4, 8
_MOST_AXES = 3
_LEAST_DOUBLE_KIND = 0x60  # of cufftType
# NumPy's letters for the input and the output.
_KINDS = {"R2C": "fF", "C2R": "Ff", "C2C": "FF", "D2Z": "dD", "Z2D": "Dd", "Z2Z": "DD"}


class _Layout(NamedTuple):
    lengths: tuple  # of the array that holds one transform's entries
    stride: int
    distance: int  # between two transforms


class _Plan(NamedTuple):
    lengths: tuple
    batch: int
    layouts: tuple = None, None  # of the input and the output, unless they are packed


answer("i", 12000, 0, "cufftGetVersion")
succeed("cufftSetAutoAllocation", "cufftSetWorkArea")
entry("p", "cufftCreate")(partial(new_handle, form="i"))
entry("i", "cufftDestroy")(destroy)
entry("ip", "cufftSetStream")(streams.__setitem__)


@entry("iiiip", "cufftMakePlan1d")
def _plan_one_axis(handle, length, kind, batch, work_bytes):
    _keep(handle, _Plan((length,), batch), kind, work_bytes)


@entry("iippiipiiiip", "cufftMakePlanMany")
def _plan_many(handle, rank, lengths, *rest):
    if rank > _MOST_AXES:
        raise DeviceError(_INVALID_SIZE)
    sides, (kind, batch, work_bytes) = (rest[:3], rest[3:6]), rest[6:]
    plan = _Plan(get(lengths, f"{rank}i"), batch)
    if all(address for address, _, _ in sides):
        layouts = [_Layout(get(address, f"{rank}i"), *steps) for address, *steps in sides]
        plan = plan._replace(layouts=layouts)
    _keep(handle, plan, kind, work_bytes)


def _keep(handle, plan, kind, work_bytes):
    """The work area is a guess: as large as the real data."""
    note_here("plan", f"{plan.batch} x {plan.lengths}")
    objects[handle] = plan
    complex_bytes = 16 if kind > _LEAST_DOUBLE_KIND else 8
    put(work_bytes, "Q", complex_bytes * plan.batch * (math.prod(plan.lengths) // 2 + 1))


def _array(plan, address, dtype, is_half, layout):
    if address % np.dtype(dtype.upper()).itemsize:  # cuFFT wants this alignment of real data too
        raise DeviceError(_INVALID_VALUE)
    *others, last = plan.lengths
    shape = (*others, last // 2 + 1 if is_half else last)
    lengths, stride, distance = layout or _Layout(shape, 1, math.prod(shape))
    strides = [stride * math.prod(lengths[k + 1 :]) for k in range(len(shape))]
    return view(address, dtype, (plan.batch, *shape), (distance, *strides))


def _transform(handle, source, to, direction, kinds):
    from scipy import fft

    plan, (before, after) = objects[handle], kinds
    a = _array(plan, source, before, after.islower(), plan.layouts[0])
    out = _array(plan, to, after, before.islower(), plan.layouts[1])
    axes = range(1, a.ndim)
    note_here("library", "cufftExec", len(axes) * (a.nbytes + out.nbytes), streams[handle])
    if before.islower():
        out[...] = fft.rfftn(a, axes=axes)
    elif after.islower():
        found = fft.irfftn(a, plan.lengths, axes, "forward")
        a[...] = np.nan  # cuFFT may overwrite this input
        out[...] = found
    elif direction < 0:
        out[...] = fft.fftn(a, axes=axes)
    else:
        out[...] = fft.ifftn(a, axes=axes, norm="forward")


for _name, _kinds in _KINDS.items():
    entry("ippi", f"cufftExec{_name}")(partial(_transform, kinds=_kinds))
