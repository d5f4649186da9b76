"""A dense inverse Hessian, in the library and on the device of the other vectors."""

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

from scalcg_xp._basics.arrays import (
    Array,
    Namespace,
    device_keyword,
    dtype_name,
    library_name,
    on_host,
)
from scalcg_xp._basics.memory import free_host_bytes, is_out_of_memory
from scalcg_xp._basics.precision import full_precision_matmul
from scalcg_xp._kernels import chord
from scalcg_xp._metrics.kinds.evidence import AT_ONCE
from scalcg_xp._vectors import Metric, StepUpdate, StoredMetric, Total

# Entries that are updated at a time on a GPU: enough to fill it. No second matrix is ever made.
_DEVICE_BLOCK = 1 << 24


class DenseMetric(Metric):
    """The algorithm computes its updates, and they come with the steps."""

    name = "full"
    gives_mg = True
    _matrix: Array = None
    _mg: Array = None  # the updated matrix times the gradient at the next x

    def start(self, scalars: Mapping[str, Any], arrays: Mapping[str, Array]) -> None:
        space = self.space
        self._count(scalars.get("updates", 0))
        self._matrix = (
            space.copy_in(arrays["inverse_hessian"]) if scalars else _identity(space.xp, space.v.x)
        )

    def _count(self, updates: int) -> None:
        self._updates = updates  # since it was the identity
        self.has_learned = self.has_own_scale = updates > 0

    def stored(self) -> StoredMetric:
        if self._matrix is None:
            return StoredMetric(Metric.name, {}, {})
        arrays = {"inverse_hessian": self._matrix}
        return StoredMetric(self.name, {"updates": self._updates}, arrays)

    def apply(self, g: Array) -> Array:
        if self._matrix is None:
            self.start({}, {})
        return full_precision_matmul(self.space.xp, g)(self._matrix, g)

    def observe(self, move: StepUpdate) -> None:
        if not move.of_metric:
            return
        xp, v, self.is_due = self.space.xp, self.space.v, True
        factor, ((first, *p), (second, *q)) = move.of_metric
        my, d = v.trial_mg - v.mg, chord(xp, v)
        u, w = (of_y * my + of_d * d for of_y, of_d in (p, q))
        self.space.intact = False
        self._matrix = _updated(xp, self._matrix, factor, (u, w), (first * u, second * w))
        self._count(self._updates + 1)
        # The error in this product grows from step to step if those are far shorter than Newton's.
        # The next evaluation then takes it afresh.
        if not (v.box or self.options.limits_steps):
            of_g, of_y, of_d = move.direction
            self._mg = -(of_g * v.trial_mg + of_y * my + of_d * d)

    def refit(self, pairs: int, total: Total) -> None:
        self.space.v.mg, self._mg, self.is_due = self._mg, None, False

    def forget(self) -> None:
        self.space.intact, self._matrix = False, None  # the new one can take its memory
        self.start({}, {})
        self.space.intact = True

    def give_way(self, intact: bool) -> None:
        self._mg, self.is_due = None, False
        if not intact:
            self._matrix = None
            self._count(0)


def _identity(xp: Namespace, like: Array) -> Array:
    """Refuses at once if it cannot fit."""
    n = like.shape[0]
    # The host hands out memory that it does not have, and ends the process once that is used.
    if on_host(like) and bytes_needed(n, dtype_name(like.dtype)) > free_host_bytes():
        raise MemoryError(dense_refusal(n, dtype_name(like.dtype), "more than is free"))
    try:
        if library_name(xp) == "jax":  # run eagerly, it would take several times its own memory
            import jax

            eye = jax.jit(lambda: xp.eye(n, dtype=like.dtype), out_shardings=like.sharding)
            return eye().block_until_ready()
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
    height = max(1, (AT_ONCE if on_host(matrix) else _DEVICE_BLOCK) // n)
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
