"""cuBLAS's products. The arguments have BLAS's names: ld for a leading dimension, op for a form."""

import numpy as np

from tests.simulator.libraries.common import (
    CUDA_TYPES,
    PLAIN,
    addresses,
    computes,
    computes_in_each_type,
    matrix,
    scalar,
    update,
)
from tests.simulator.linking import answer, succeed
from tests.simulator.memory import view
from tests.simulator.runtime import current_device
from tests.simulator.settings import CAPABILITIES

_COMPUTE_IN_TF32 = 77

succeed("cublasSetMathMode")
answer("i", 0, 1, "cublasGetMathMode")
answer("i", 130100, 1, "cublasGetVersion_v2")


def _in_tf32(a):
    """Rounded to ten bits of fraction."""
    return ((a.view("I") + 0x1000) & 0xFFFFE000).view("f")


@computes_in_each_type("iiiiippipippi", "cublas{}gemm_v2")
def _gemm(op_a, op_b, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc, dtype, compute_type=None):
    left = matrix(a, dtype, m, k, lda, op_a)
    right = matrix(b, dtype, k, n, ldb, op_b)
    if compute_type == _COMPUTE_IN_TF32 and dtype == "f" and CAPABILITIES[current_device()] >= 80:
        left, right = _in_tf32(left), _in_tf32(right)
    update(matrix(c, dtype, m, n, ldc), alpha, left @ right, beta)


@computes("iiiiippiipiippii", "cublasSgemmEx")
@computes("iiiiippiipiippiii", "cublasGemmEx")
def _gemm_ex(op_a, op_b, m, n, k, alpha, a, kind, lda, b, _, ldb, beta, c, __, ldc, how=None):
    _gemm(op_a, op_b, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc, CUDA_TYPES[kind], how)


@computes("iiiiippiiqpiiqppiiqii", "cublasGemmStridedBatchedEx")
def _gemm_strided(op_a, op_b, m, n, k, alpha, a, kind, lda, a_step, *rest):
    b, _, ldb, b_step, beta, c, _, ldc, c_step, count, how = rest
    dtype = CUDA_TYPES[kind]
    for number in range(count):
        size = number * np.dtype(dtype).itemsize
        x, y, z = a + size * a_step, b + size * b_step, c + size * c_step
        _gemm(op_a, op_b, m, n, k, alpha, x, lda, y, ldb, beta, z, ldc, dtype, how)


@computes_in_each_type("iiiiippipippii", "cublas{}gemmBatched")
def _gemm_batched(op_a, op_b, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc, count, dtype):
    for x, y, z in zip(*(addresses(each, count) for each in (a, b, c)), strict=True):
        _gemm(op_a, op_b, m, n, k, alpha, x, lda, y, ldb, beta, z, ldc, dtype)


@computes_in_each_type("iiippipippi", "cublas{}gemv_v2")
def _gemv(op, m, n, alpha, a, lda, x, x_step, beta, y, y_step, dtype):
    rows, columns = (m, n) if op == PLAIN else (n, m)
    product = matrix(a, dtype, rows, columns, lda, op) @ view(x, dtype, columns, [x_step])
    update(view(y, dtype, rows, [y_step]), alpha, product, beta)


@computes_in_each_type("iiiippippipi", "cublas{}geam")
def _geam(op_a, op_b, m, n, alpha, a, lda, beta, b, ldb, c, ldc, dtype):
    total = 0
    for weight, address, leading, op in ((alpha, a, lda, op_a), (beta, b, ldb, op_b)):
        if factor := scalar(weight, dtype):
            total = total + factor * matrix(address, dtype, m, n, leading, op)
    matrix(c, dtype, m, n, ldc)[...] = total
