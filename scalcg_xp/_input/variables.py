"""The caller's variables, of any shape and perhaps complex, as one flat real vector."""

import math
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import array_api_compat as compat
import numpy as np

from scalcg_xp._arrays import (
    Array,
    Namespace,
    as_numbers,
    device_scope,
    dtype_name,
    floating_dtype,
    has_float64,
    is_array,
    library_name,
    library_of,
    moved,
    on_host,
)
from scalcg_xp._backend import LAZY_REFUSAL, choose_backend


@dataclass(frozen=True)
class Variables:
    xp: Namespace
    device: Any
    dtype: Any
    shape: tuple[int, ...]
    is_complex: bool
    is_on_host: bool
    why_this_library: str

    @property
    def n(self) -> int:
        """The number of real variables."""
        return math.prod(self.shape) * (2 if self.is_complex else 1)

    @property
    def precision(self) -> str:
        return "float32" if dtype_name(self.dtype) in ("float32", "complex64") else "float64"

    def flatten(self, array: Array) -> Array:
        xp = self.xp
        if self.is_complex:
            array = xp.stack([xp.real(array), xp.imag(array)], axis=-1)
        return array if array.ndim == 1 else xp.reshape(array, (-1,))

    def unflatten(self, flat: Array) -> Array:
        if self.is_complex:
            real, imaginary = (self.xp.astype(flat[k::2], self.dtype) for k in range(2))
            with np.errstate(all="ignore"):
                flat = real + 1j * imaginary
        return flat if len(self.shape) == 1 else self.xp.reshape(flat, self.shape)

    def real(self, array: Array, precision: str | None = None) -> Array:
        """Real numbers of any library, on this device and in this precision."""
        return moved(array, self.xp, self.device, getattr(self.xp, precision or self.precision))

    def widest(self, array: Array) -> Array:
        """As `real`, but in float64 where the device has it."""
        return self.real(array, "float64" if has_float64(self.xp, self.device) else None)

    def flat_sizes(self, value: object, name: str) -> Array:
        xp, sizes = self.xp, as_array(value, name)
        if dtype_name(sizes.dtype).startswith("complex"):
            raise TypeError(f"{name} must be real: it gives a size for each variable.")
        try:
            scale = xp.broadcast_to(self.real(sizes), self.shape or (1,))
        except (ValueError, RuntimeError) as error:
            raise ValueError(
                f"{name} has shape {tuple(sizes.shape)}, which does not broadcast to the "
                f"shape of x0, {self.shape}."
            ) from error
        if not xp.all(xp.isfinite(scale) & (scale > 0)):
            raise ValueError(f"{name} must be positive and finite: give a size for each variable.")
        return xp.reshape(xp.stack([scale] * (2 if self.is_complex else 1), axis=-1), (-1,))


def prepare(
    x0: object, xp: str | ModuleType | None = None, device: Any = None, dtype: Any = None
) -> tuple[Variables, Array]:
    """Describe x0 and flatten it, on the device. The flat array may share x0's memory."""
    source = as_array(x0, "x0")
    namespace, why = (None, "") if xp is None else choose_backend(xp)
    if namespace is None:
        namespace = compat.array_namespace(source)
    if device is None and library_of(source) == library_name(namespace):
        device = compat.device(source)
    natural = dtype_name(source.dtype)
    if "float" not in natural and "complex" not in natural:
        natural = "float64"
    dtype = floating_dtype(namespace, device, dtype, natural)
    is_complex = dtype_name(dtype).startswith("complex")
    if natural.startswith("complex") and not is_complex:
        raise TypeError(f"x0 is complex, so dtype must be complex too, not {dtype_name(dtype)}.")
    with np.errstate(all="ignore"):
        x = moved(source, namespace, device, dtype)
    variables = Variables(
        namespace, compat.device(x), dtype, tuple(x.shape), is_complex, on_host(x), why
    )
    with device_scope(namespace, variables.device):
        finite = namespace.all(namespace.isfinite(x))
        refuse_lazy(finite)
        if not finite:
            raise ValueError(
                f"x0 holds NaN or inf (as {dtype_name(dtype)}): start from a finite point."
            )
        return variables, variables.flatten(x)


def refuse_lazy(array: Array) -> None:
    if compat.is_dask_array(array):
        raise TypeError(LAZY_REFUSAL)
    if type(array).__module__.startswith("jax"):
        import jax

        if isinstance(array, jax.core.Tracer):
            raise TypeError(
                "minimize cannot run under jax.jit, vmap or grad: it needs values, and got a "
                "tracer. Call it outside the transformation, and jit the objective alone."
            )


def as_array(value: object, name: str) -> Array:
    if is_array(value) and not isinstance(value, (np.ndarray, np.generic)):
        refuse_lazy(value)
        return value
    try:
        array = as_numbers(value)
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"{name} must be one rectangular array of numbers: {error}") from error
    if array is None:
        raise TypeError(f"{name} must be an array of numbers, not {value!r:.60}.")
    # A bare number is one variable, as in SciPy.
    return array if isinstance(value, np.ndarray) else np.atleast_1d(array)
