"""A dense inverse Hessian, in the library and on the device of the other vectors."""

from collections.abc import Callable
from functools import cache
from typing import Any

from scalcg_xp._arrays import (
    Array,
    Namespace,
    device_keyword,
    dtype_name,
    library_name,
    on_host,
)
from scalcg_xp._memory import free_host_bytes, is_out_of_memory
from scalcg_xp._vectors import formulas
from scalcg_xp._vectors.kernels import Vectors
from scalcg_xp._vectors.precision import full_precision_matmul
from scalcg_xp._vectors.protocol import StepUpdate

# Entries that are updated at a time: few enough to stay in a CPU's cache, and on a GPU enough to
# fill it. No second matrix is ever made.
_HOST_BLOCK, _DEVICE_BLOCK = 1 << 15, 1 << 24


def identity(xp: Namespace, like: Array) -> Array:
    """Refuses at once if it cannot fit."""
    n = like.shape[0]
    # The host hands out memory that it does not have, and ends the process once that is used.
    if on_host(like) and bytes_needed(n, dtype_name(like.dtype)) > free_host_bytes():
        raise MemoryError(dense_refusal(n, dtype_name(like.dtype), "more than is free"))
    try:
        return xp.eye(n, dtype=like.dtype, **device_keyword(like))
    except Exception as error:
        if not is_out_of_memory(error):
            raise
        raise MemoryError(
            dense_refusal(n, dtype_name(like.dtype), "more than the device has")
        ) from error


def bytes_needed(n: int, precision: str) -> int:
    return n * n * (4 if precision == "float32" else 8)


def dense_refusal(n: int, precision: str, why: str) -> str:
    return (
        f"memory='full' needs {bytes_needed(n, precision) / 1e9:.3g} GB in one place for {n} "
        f"variables in {precision}: {why}. Use memory=100, the most pairs, or the default."
    )


def times(xp: Namespace, matrix: Array, vector: Array) -> Array:
    return full_precision_matmul(xp, vector)(matrix, vector)


def update(xp: Namespace, v: Vectors, move: StepUpdate) -> Array:
    """Apply the move's update. Returns the new matrix times the gradient at the new x."""
    assert move.dense
    factor, ((first, *p), (second, *q)) = move.dense
    my = v.trial_mg - v.mg
    chord = v.d if v.box is None else formulas.trial_of(xp, v, formulas.WHOLE).chord
    u, w = (of_y * my + of_d * chord for of_y, of_d in (p, q))
    v.inverse_hessian = _updated(xp, v.inverse_hessian, factor, (u, w), (first * u, second * w))
    of_g, of_y, of_d = move.direction
    return -(of_g * v.trial_mg + of_y * my + of_d * chord)


def _updated(
    xp: Namespace,
    matrix: Array,
    factor: float,
    left: tuple[Array, Array],
    right: tuple[Array, Array],
) -> Array:
    """factor matrix + left[0] right[0]^T + left[1] right[1]^T, in the matrix's own memory."""
    if library_name(xp) == "jax":
        return _updated_by_jax()(matrix, factor, left, right)
    if library_name(xp) == "torch":  # unlike its product of matrices, these never use TF32
        return matrix.addr_(left[0], right[0], beta=factor).addr_(left[1], right[1])
    columns, rows, n = xp.stack(left, axis=1), xp.stack(right), matrix.shape[0]
    height = max(1, (_HOST_BLOCK if on_host(matrix) else _DEVICE_BLOCK) // n)
    matmul = full_precision_matmul(xp, matrix)
    for top in range(0, n, height):
        block = matrix[top : min(top + height, n), :]
        block *= factor
        block += matmul(columns[top : min(top + height, n), :], rows)
    return matrix


@cache
def _updated_by_jax() -> Callable[..., Any]:
    import jax

    def updated(matrix: Array, factor: float, left: Any, right: Any) -> Array:
        return factor * matrix + left[0][:, None] * right[0] + left[1][:, None] * right[1]

    compiled: Callable[..., Any] = jax.jit(updated, donate_argnums=0)
    return compiled
