"""cuSOLVER, and the batched factorizations of cuBLAS. As there, a failure only sets `info`."""

import numpy as np

from tests.simulator.libraries.common import (
    BLAS_TYPES,
    CUDA_TYPES,
    PLAIN,
    addresses,
    computes,
    computes_in_each_type,
    matrix,
)
from tests.simulator.linking import answer, entry, put, succeed
from tests.simulator.memory import view
from tests.simulator.runtime import new_handle

_VERSION = 12, 0, 4
_INT = 4  # bytes

entry("p", "cusolverDnCreateParams", "cusolverDnCreateSyevjInfo")(new_handle)
succeed("cusolverDnDestroyParams", "cusolverDnDestroySyevjInfo")


@entry("ip", "cusolverGetProperty")
def _get_version(which, to):
    put(to, "i", _VERSION[which])


@entry("p" * 13, "cusolverDnXsyevd_bufferSize", "cusolverDnXsyevBatched_bufferSize")
def _workspaces(*arguments):
    on_device, on_host = arguments[-2:]
    put(on_device, "Q", 256)
    put(on_host, "Q", 0)


def _lapack(name, dtype):
    from scipy.linalg import get_lapack_funcs

    return get_lapack_funcs(name, dtype=dtype)


@computes_in_each_type("iipippp", "cusolverDn{}getrf")
def _factor_lu(m, n, a, lda, _workspace, pivots, info, dtype):
    a = matrix(a, dtype, m, n, lda)
    factors, order, status = _lapack("getrf", dtype)(a)
    a[...] = factors
    view(pivots, "i", min(m, n))[...] = order + 1
    view(info, "i", 1)[0] = status


@computes_in_each_type("iiipippip", "cusolverDn{}getrs")
def _solve_by_lu(op, n, columns, a, lda, pivots, b, ldb, info, dtype):
    b = matrix(b, dtype, n, columns, ldb)
    order = view(pivots, "i", n) - 1
    solution, status = _lapack("getrs", dtype)(matrix(a, dtype, n, n, lda), order, b, op)
    b[...] = solution
    view(info, "i", 1)[0] = status


@computes_in_each_type("ipippi", "cublas{}getrfBatched")
def _factor_lu_batched(n, matrices, lda, pivots, info, count, dtype):
    for k, a in enumerate(addresses(matrices, count)):
        _factor_lu(n, n, a, lda, None, pivots + _INT * n * k, info + _INT * k, dtype)


@computes_in_each_type("ipippipi", "cublas{}getriBatched")
def _invert_batched(n, matrices, lda, pivots, inverses, ldc, info, count, dtype):
    each = zip(addresses(matrices, count), addresses(inverses, count), strict=True)
    for k, (a, c) in enumerate(each):
        matrix(c, dtype, n, n, ldc)[...] = np.eye(n)
        _solve_by_lu(PLAIN, n, n, a, lda, pivots + _INT * n * k, c, ldc, info + _INT * k, dtype)


@computes_in_each_type("iipipip", "cusolverDn{}potrf")
def _cholesky(is_upper, n, a, lda, _workspace, _size, info, dtype):
    a = matrix(a, dtype, n, n, lda)
    factor, status = _lapack("potrf", dtype)(a, lower=not is_upper, clean=False)
    a[...] = factor
    view(info, "i", 1)[0] = status


@computes_in_each_type("iipipi", "cusolverDn{}potrfBatched")
def _cholesky_batched(is_upper, n, matrices, lda, info, count, dtype):
    for k, a in enumerate(addresses(matrices, count)):
        _cholesky(is_upper, n, a, lda, None, None, info + _INT * k, dtype)


def _eigenpairs(is_upper, n, a, lda, values, info, dtype, count):
    """The vectors take the place of the matrices."""
    a = view(a, dtype, (count, n, n), (n * lda, 1, lda))
    values = view(values, dtype.lower(), (count, n))
    info = view(info, "i", count)
    try:
        values[...], a[...] = np.linalg.eigh(a, "U" if is_upper else "L")
        info[...] = 0
    except np.linalg.LinAlgError:
        values[...] = a[...] = np.nan
        info[...] = 1


@computes("piiqipqipipqpqp", "cusolverDnXsyevd")
@computes("piiqipqipipqpqpq", "cusolverDnXsyevBatched")
def _syev(_parameters, _job, is_upper, n, kind, a, lda, _kind, values, *rest):
    info, count, *_ = *rest[5:], 1  # after a type and the two workspaces
    _eigenpairs(is_upper, n, a, lda, values, info, CUDA_TYPES[kind], count)


def _jacobi(_job, is_upper, n, a, lda, values, _workspace, _size, info, _parameters, count, dtype):
    _eigenpairs(is_upper, n, a, lda, values, info, dtype, count)


for _letter, _dtype in BLAS_TYPES.items():
    _name = f"cusolverDn{_letter}{'syevj' if _letter in 'SD' else 'heevj'}Batched"
    computes("iiipippippi", _name, dtype=_dtype)(_jacobi)
    answer("i", 64, 7, f"{_name}_bufferSize")
    answer(
        "i", 64, 5, f"cusolverDn{_letter}getrf_bufferSize", f"cusolverDn{_letter}potrf_bufferSize"
    )
