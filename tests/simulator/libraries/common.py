"""What the libraries share: handles with a stream, counting calls, and BLAS's conventions."""

from collections import defaultdict

import numpy as np

from tests.simulator.linking import DeviceError, entry, get, put, succeed
from tests.simulator.memory import is_on_device, view
from tests.simulator.runtime import new_handle, note_here

CUDA_TYPES = {0: "f", 1: "d", 2: "e", 4: "F", 5: "D"}  # NumPy's letter, by cudaDataType
BLAS_TYPES = {"S": "f", "D": "d", "C": "F", "Z": "D"}
PLAIN, TRANSPOSED, ADJOINT = range(3)
_INVALID_VALUE = 7  # cuBLAS's status

streams = defaultdict(int)  # by handle
_pointer_modes = defaultdict(int)

for _library, _suffix in (("cublas", "_v2"), ("cusolverDn", ""), ("cusparse", "")):
    entry("p", f"{_library}Create{_suffix}")(new_handle)
    entry("pp", f"{_library}SetStream{_suffix}")(streams.__setitem__)
    succeed(f"{_library}Destroy{_suffix}")
entry("pi", "cublasSetPointerMode_v2", "cusparseSetPointerMode")(_pointer_modes.__setitem__)


@entry("pp", "cublasGetPointerMode_v2")
def _get_pointer_mode(handle, to):
    put(to, "i", _pointer_modes[handle])


def computes(signature, name, **fixed):
    """Register a call that counts as one event. Its first argument, a handle, is not passed on."""

    def register(function):
        def counted(handle, *arguments):
            note_here("library", name, 0, streams[handle])
            with np.errstate(all="ignore"):
                function(*arguments, **fixed)

        entry("p" + signature, name)(counted)
        return function

    return register


def computes_in_each_type(signature, pattern):
    """As `computes`, under the four names of BLAS. The function gets the `dtype`."""

    def register(function):
        for letter, dtype in BLAS_TYPES.items():
            computes(signature, pattern.format(letter), dtype=dtype)(function)
        return function

    return register


def scalar(address, dtype):
    """From the device or the host."""
    if is_on_device(address):
        return view(address, dtype, 1)[0]
    (data,) = get(address, f"{np.dtype(dtype).itemsize}s")
    return np.frombuffer(data, dtype)[0]


def matrix(address, dtype, rows, columns, leading, operation=PLAIN):
    """A matrix that is stored by columns. The rows and columns are those after the operation."""
    if leading < max(1, rows if operation == PLAIN else columns):
        raise DeviceError(_INVALID_VALUE)
    strides = (1, leading) if operation == PLAIN else (leading, 1)
    found = view(address, dtype, (rows, columns), strides)
    return found.conj() if operation == ADJOINT else found


def addresses(address, count):
    """Those of a batch of matrices."""
    return view(address, "Q", count).tolist()


def update(out, alpha, product, beta):
    """out = alpha product + beta out, which does not read `out` if beta is zero."""
    alpha, beta = scalar(alpha, out.dtype), scalar(beta, out.dtype)
    out[...] = alpha * product + beta * out if beta else alpha * product
