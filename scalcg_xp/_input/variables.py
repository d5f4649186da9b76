"""The caller's variables, of any shape and perhaps complex, as one flat real vector."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import array_api_compat as compat
import numpy as np

from scalcg_xp._basics.arrays import (
    Array,
    Namespace,
    as_host_array,
    as_numbers,
    device_scope,
    dtype_name,
    has_float64,
    is_foreign_array,
    is_masked,
    library_name,
    moved,
)
from scalcg_xp._basics.backend import LAZY_REFUSAL, get_backend
from scalcg_xp._basics.reductions import all_of
from scalcg_xp._vectors import Leaf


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

    @property
    def has_complex(self) -> bool:
        return self.is_complex

    @property
    def is_sharded(self) -> bool:
        return hasattr(self.device, "mesh")

    @property
    def is_numpy_vector(self) -> bool:
        """Whether x is its own flat real vector, in NumPy."""
        is_vector = self.layout is None and len(self.shape) == 1 and not self.is_complex
        return is_vector and library_name(self.xp) == "numpy"

    @property
    def share_of_modulus(self) -> float:
        """Real and imaginary parts within this share of a limit keep the modulus within it."""
        return math.sqrt(0.5) if self.has_complex else 1.0

    @property
    def layout(self) -> list[Any] | None:
        """For a tree, each leaf's path, shape and whether it is complex."""
        return None

    @property
    def arrays(self) -> tuple[Leaf, ...]:
        """Where each array of x lies in the flat vector."""
        return (Leaf(0, (self.shape or (1,)) + (2,) * self.is_complex, self.is_complex),)

    @property
    def remark(self) -> str:
        """A sentence for the result's message, if there is something to say of x0."""
        return ""

    @property
    def place(self) -> str:
        return str(self.device)

    def on_numpy(self) -> "Variables":
        """The same variables, in host memory."""
        dtype = np.dtype(dtype_name(self.dtype))
        return Variables(get_backend("numpy"), "cpu", dtype, self.shape, self.is_complex, True, "")

    def name_of(self, k: int) -> str:
        """The index of the flat vector's entry k."""
        return f"[{', '.join(map(str, np.unravel_index(k, self.shape or (1,))))}]"

    def scope(self) -> AbstractContextManager[Any]:
        """In which the solver's own arrays are made."""
        return device_scope(self.xp, self.device)

    def call(self, function: Callable[..., Any], *args: Any, **keywords: Any) -> Any:
        """Call the caller's code from within `scope`."""
        return function(*args, **keywords)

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

    def adopt(self, array: Array) -> Array:
        """An array of this library and device, ready to be combined with the solver's own."""
        return array

    def spread(self, array: Array) -> Array:
        """Broadcast to a value for each real variable."""
        xp = self.xp
        whole = xp.broadcast_to(array, self.shape or (1,))
        return xp.reshape(xp.stack([whole] * 2, axis=-1) if self.is_complex else whole, (-1,))

    def flat_values(self, value: Any, name: str, missing: float | None = None) -> Array:
        """What the caller gives for each variable: one value or n, as `widest` gives them."""
        if is_masked(value):
            value = as_array(value, name, missing)
        if isinstance(value, (list, tuple)):
            value = as_host_array(value)
        if isinstance(value, np.ndarray) and value.dtype == object:
            value = np.where(np.equal(value, np.array(None)), np.array(missing), value).tolist()
        given = as_array(missing if value is None else value, name)
        if "complex" in dtype_name(given.dtype):
            raise TypeError(f"{name} must be real, not {dtype_name(given.dtype)}.")
        if math.prod(given.shape) == 1:
            return self.xp.reshape(self.widest(given), (1,))
        try:
            return self.spread(self.widest(given))
        except (ValueError, RuntimeError, TypeError) as error:
            raise ValueError(
                f"{name} has shape {tuple(given.shape)}, which does not broadcast to the "
                f"shape of x0, {self.shape}."
            ) from error

    @np.errstate(all="ignore")
    def flat_sizes(self, value: object, name: str) -> Array:
        xp, sizes = self.xp, self.real(self.flat_values(value, name))
        if not all_of(xp, xp.isfinite(sizes) & (sizes > 0)):
            raise ValueError(f"{name} must be positive and finite: give a size for each variable.")
        return sizes if sizes.shape[0] == self.n else self.spread(sizes)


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


def as_array(value: object, name: str, masked: float | None = None) -> Array:
    if is_foreign_array(value):
        refuse_lazy(value)
        return value
    try:
        array = as_numbers(value, math.nan if masked is None else masked)
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"{name} must be one rectangular array of numbers: {error}") from error
    if array is None:
        raise TypeError(f"{name} must be an array of numbers, not {value!r:.60}.")
    # A bare number is one variable, as in SciPy.
    return array if isinstance(value, np.ndarray) else np.atleast_1d(array)
