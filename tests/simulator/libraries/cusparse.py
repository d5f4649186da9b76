"""cuSPARSE with 32-bit indices: enough to build, convert and multiply matrices."""

from dataclasses import dataclass

import numpy as np

from tests.simulator.libraries.common import (
    CUDA_TYPES,
    PLAIN,
    TRANSPOSED,
    computes,
    scalar,
    update,
)
from tests.simulator.linking import answer, entry, put, succeed
from tests.simulator.memory import view
from tests.simulator.runtime import destroy, error_name, new_handle, objects

_INDEX_32, _BY_COLUMNS = 2, 1
_WORK_BYTES = 256


@dataclass
class _Compressed:
    """A matrix by rows. The three arrays are addresses on the device."""

    shape: tuple
    count: int
    starts: int
    indices: int
    data: int
    dtype: str
    product: object = None  # that is to be copied into it

    def arrays(self):
        return (
            view(self.data, self.dtype, self.count),
            view(self.indices, "i", self.count),
            view(self.starts, "i", self.shape[0] + 1),
        )

    def read(self, operation=PLAIN):
        from scipy.sparse import csr_array

        found = csr_array(self.arrays(), self.shape, copy=True)
        if operation == PLAIN:
            return found
        return found.T if operation == TRANSPOSED else found.T.conj()

    def write(self, matrix):
        parts = matrix.data, matrix.indices, matrix.indptr
        for out, part in zip(self.arrays(), parts, strict=True):
            out[...] = part


def _dense(handle):
    return view(*objects[handle])


answer("i", 12603, 1, "cusparseGetVersion")
entry("i", "cusparseGetErrorName", "cusparseGetErrorString")(error_name)
entry("p", "cusparseCreateMatDescr", "cusparseSpGEMM_createDescr")(new_handle)
entry("p", *(f"cusparseDestroy{kind}" for kind in ("SpMat", "SpVec", "DnVec", "DnMat")))(destroy)
succeed("cusparseDestroyMatDescr", "cusparseSpGEMM_destroyDescr")
answer("Q", _WORK_BYTES, 4, "cusparseSparseToDense_bufferSize")
answer("Q", _WORK_BYTES, 9, "cusparseSpMV_bufferSize")
answer("Q", _WORK_BYTES, 10, "cusparseSpMM_bufferSize")
answer("Q", _WORK_BYTES, 14, "cusparseCsr2cscEx2_bufferSize")
answer("Q", _WORK_BYTES, 6, *(f"cusparseX{k}sort_bufferSizeExt" for k in ("coo", "csr", "csc")))


# Descriptors


@entry("pqpi", "cusparseCreateDnVec")
def _create_vector(to, n, address, kind):
    new_handle(to, (address, CUDA_TYPES[kind], n))


@entry("pqqqpii", "cusparseCreateDnMat")
def _create_matrix(to, m, n, leading, address, kind, order):
    strides = (1, leading) if order == _BY_COLUMNS else (leading, 1)
    new_handle(to, (address, CUDA_TYPES[kind], (m, n), strides))


@entry("pqqppiii", "cusparseCreateSpVec")
def _create_sparse_vector(to, _n, count, indices, data, _index_kind, _base, kind):
    new_handle(to, ((indices, "i", count), (data, CUDA_TYPES[kind], count)))


@entry("pqqqpppiiii", "cusparseCreateCsr")
def _create_compressed(to, m, n, count, starts, indices, data, _, index_kind, _base, kind):
    if index_kind != _INDEX_32:
        raise NotImplementedError("only 32-bit indices are simulated")
    new_handle(to, _Compressed((m, n), count, starts, indices, data, CUDA_TYPES[kind]))


@entry("pppp", "cusparseSpMatGetSize")
def _get_size(handle, *outs):
    a = objects[handle]
    for to, value in zip(outs, (*a.shape, a.count), strict=True):
        put(to, "q", value)


@entry("pppp", "cusparseCsrSetPointers")
def _set_pointers(handle, starts, indices, data):
    vars(objects[handle]).update(starts=starts, indices=indices, data=data)


# Products


@computes("ippppp", "cusparseSpMV")
def _times_vector(op, alpha, a, x, beta, y):
    update(_dense(y), alpha, objects[a].read(op) @ _dense(x), beta)


@computes("iippppp", "cusparseSpMM")
def _times_matrix(op_a, op_b, alpha, a, b, beta, c):
    right = _dense(b) if op_b == PLAIN else _dense(b).T
    update(_dense(c), alpha, objects[a].read(op_a) @ right, beta)


@entry("piipppppiipp", "cusparseSpGEMM_workEstimation", "cusparseSpGEMM_compute")
def _times_sparse(_handle, op_a, op_b, alpha, a, b, _beta, c, kind, _algorithm, _plan, work_bytes):
    put(work_bytes, "Q", _WORK_BYTES)
    product = objects[a].read(op_a) @ objects[b].read(op_b) * scalar(alpha, CUDA_TYPES[kind])
    objects[c].product = product.sorted_indices()
    objects[c].count = product.nnz


@computes("iippppp", "cusparseSpGEMM_copy")
def _copy_product(*arguments):
    c = objects[arguments[-1]]
    c.write(c.product)


# Conversions


@computes("pp", "cusparseSparseToDense")
def _to_dense(a, out):
    _dense(out)[...] = objects[a].read().toarray()


@computes("iiippppppi", "cusparseCsr2cscEx2")
def _to_columns(m, n, count, data, starts, indices, new_data, new_starts, new_indices, kind):
    a = _Compressed((m, n), count, starts, indices, data, CUDA_TYPES[kind])
    _Compressed((n, m), count, new_starts, new_indices, new_data, a.dtype).write(a.read().tocsc())


def _row_of_each(starts, m):
    return np.repeat(np.arange(m), np.diff(view(starts, "i", m + 1)))


@computes("piip", "cusparseXcsr2coo")
def _to_coordinates(starts, count, m, rows):
    view(rows, "i", count)[...] = _row_of_each(starts, m)


@computes("piip", "cusparseXcoo2csr")
def _to_rows(rows, count, m, starts):
    view(starts, "i", m + 1)[...] = np.searchsorted(view(rows, "i", count), np.arange(m + 1))


@computes("pp", "cusparseGather")
def _gather(dense, sparse):
    indices, data = (view(*part) for part in objects[sparse])
    data[...] = _dense(dense)[indices]


# Sorting


@computes("ip", "cusparseCreateIdentityPermutation")
def _identity_permutation(n, permutation):
    view(permutation, "i", n)[...] = np.arange(n)


def _sort_entries(major, minor, permutation):
    order = np.lexsort((minor, major))
    for a in (major, minor, view(permutation, "i", len(order))):
        a[...] = a[order]


@computes("iiippp", "cusparseXcoosortByRow", by_rows=True)
@computes("iiippp", "cusparseXcoosortByColumn", by_rows=False)
def _sort_coordinates(_m, _n, count, rows, columns, permutation, by_rows):
    major, minor = (rows, columns) if by_rows else (columns, rows)
    _sort_entries(view(major, "i", count), view(minor, "i", count), permutation)


@computes("iiipppp", "cusparseXcsrsort", by_rows=True)
@computes("iiipppp", "cusparseXcscsort", by_rows=False)
def _sort_compressed(m, n, count, _descriptor, starts, indices, permutation, by_rows):
    _sort_entries(_row_of_each(starts, m if by_rows else n), view(indices, "i", count), permutation)
