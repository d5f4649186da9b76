"""CUB and Thrust, which CuPy ships as machine code behind functions of its own."""

import numpy as np

from tests.simulator.linking import entry, get
from tests.simulator.memory import view
from tests.simulator.runtime import note_here

_TYPES = "bBhHiIqQefdFD?"  # NumPy's letter, by CuPy's number for a type
_REDUCTIONS = {0: np.sum, 1: np.min, 2: np.max, 3: np.argmin, 4: np.argmax, 7: np.prod}
_SCANS = {5: np.cumsum, 6: np.cumprod}
_WORK_BYTES = 512

for _name in ("reduce", "segmented_reduce", "scan", "histogram_even", "histogram_range"):
    entry("", f"cub_device_{_name}_get_workspace_size")(lambda: _WORK_BYTES)


@entry("ppppipii", "cub_device_reduce")
@np.errstate(all="ignore")
def _reduce(_workspace, _size, source, to, n, stream, operation, kind):
    values, reduction = view(source, _TYPES[kind], n), _REDUCTIONS[operation]
    note_here("library", "cub_device_reduce", values.nbytes, stream)
    view(to, "i" if reduction in (np.argmin, np.argmax) else values.dtype, 1)[0] = reduction(values)


@entry("ppppiipii", "cub_device_segmented_reduce")
@np.errstate(all="ignore")
def _reduce_rows(_workspace, _size, source, to, rows, n, stream, operation, kind):
    """CUB gives each row one block."""
    values = view(source, _TYPES[kind], (rows, n))
    note_here("library", "cub_device_segmented_reduce", values.nbytes, stream, blocks=rows)
    view(to, values.dtype, rows)[...] = _REDUCTIONS[operation](values, axis=1)


@entry("ppppipii", "cub_device_scan")
@np.errstate(all="ignore")
def _scan(_workspace, _size, source, to, n, stream, operation, kind):
    note_here("library", "cub_device_scan", 0, stream)
    view(to, _TYPES[kind], n)[...] = _SCANS[operation](view(source, _TYPES[kind], n))


@entry("ppppiiiqpi", "cub_device_histogram_even")
def _histogram(_workspace, _size, source, to, edges, low, high, n, stream, kind):
    note_here("library", "cub_device_histogram_even", 0, stream)
    counts, _ = np.histogram(view(source, _TYPES[kind], n), edges - 1, (low, high))
    view(to, "q", edges - 1)[...] = counts


def _shape(vector):
    """From a std::vector of 64-bit numbers."""
    start, end = get(vector, "2Q")
    return get(start, f"{(end - start) // 8}q")


@entry("ipppp", "thrust_sort")
def _sort(kind, data, _keys, shape, stream):
    note_here("library", "thrust_sort", 0, stream)
    view(data, _TYPES[kind], _shape(shape)).sort(kind="stable")


@entry("ippppp", "thrust_argsort")
def _argsort(kind, order, data, _keys, shape, stream):
    """As Thrust does, it sorts the data too."""
    note_here("library", "thrust_argsort", 0, stream)
    values = view(data, _TYPES[kind], _shape(shape))
    view(order, "q", values.shape)[...] = values.argsort(kind="stable")
    values.sort(kind="stable")


@entry("ippqqp", "thrust_lexsort")
def _lexsort(kind, order, keys, count, n, stream):
    note_here("library", "thrust_lexsort", 0, stream)
    view(order, "q", n)[...] = np.lexsort(view(keys, _TYPES[kind], (count, n)))
