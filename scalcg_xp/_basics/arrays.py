"""What the Array API leaves open: naming a library, picking a dtype, moving data."""

import sys
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any, TypeAlias

import array_api_compat as compat
import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = Any
Namespace: TypeAlias = Any

# The least n for the Numba kernels. Importing Numba and loading them takes about a second, which
# 200 iterations repay at this size.
NUMBA_FROM = 50_000
# On float32 tensors, torch's fused operations refuse a factor beyond that range.
LARGEST_TORCH_FACTOR = 3e38

_TORCH_DEVICES_WITHOUT_FLOAT64 = ("mps",)
_FLOATING = ("float32", "float64", "complex64", "complex128")


@cache
def library_name(xp: Namespace) -> str:
    """The library behind a module or its compat wrapper: numpy, cupy, torch, jax, ..."""
    return str(xp.__name__).removeprefix("array_api_compat.").partition(".")[0]


def library_of(array: Array) -> str:
    return library_name(compat.array_namespace(array))


def is_array(value: object) -> bool:
    return bool(compat.is_array_api_obj(value))


def is_foreign_array(value: object) -> bool:
    """An array, but not NumPy's."""
    return is_array(value) and not isinstance(value, (np.ndarray, np.generic))


def on_host(array: Array) -> bool:
    """Whether the array is known to live, whole, in ordinary memory."""
    if compat.is_torch_array(array):
        return bool(array.device.type == "cpu")
    if compat.is_jax_array(array):
        return [device.platform for device in array.devices()] == ["cpu"]
    return bool(compat.is_numpy_array(array))


def has_failed(array: Array) -> bool:
    """JAX may report that it could not compute an array only once that is read."""
    try:
        getattr(array, "block_until_ready", bool)()
    except (RuntimeError, ValueError):
        return True
    return False


def detached(array: Array) -> Array:
    """The values alone, without an autodiff graph."""
    return array.detach() if compat.is_torch_array(array) else array


def copied(xp: Namespace, array: Array) -> Array:
    return xp.asarray(array, copy=True)


def kept(xp: Namespace, array: Array) -> Array:
    """Out of reach of later writes to `array`. JAX's arrays cannot be written, so need no copy."""
    return array if library_name(xp) == "jax" else copied(xp, array)


def cast(xp: Namespace, array: Array, dtype: Any) -> Array:
    """A copy in another dtype. NumPy's method is much quicker to call than its function."""
    return array.astype(dtype) if xp is np else xp.astype(array, dtype)


def device_keyword(like: Array) -> dict[str, Any]:
    """To allocate beside `like`. CuPy has no such keyword, and uses the current device."""
    is_placed = not compat.is_cupy_array(like) and (device := compat.device(like)) is not None
    return {"device": device} if is_placed else {}


def zero_rows(xp: Namespace, n: int, where: dict[str, Any], rows: int, dtype: Any) -> Array:
    """A matrix whose rows lie as a vector with this `device_keyword` does, sharded or not."""
    place: Any = where.get("device")
    if hasattr(place, "mesh"):
        where = {"device": place.update(spec=(None, *place.spec))}
    return xp.zeros((rows, n), dtype=dtype, **where)


def add_scaled(target: Array, factor: float, array: Array) -> Array:
    """target += factor * array. torch can do it in one pass."""
    if hasattr(target, "add_") and abs(factor) < LARGEST_TORCH_FACTOR:
        return target.add_(array, alpha=factor)
    target += factor * array
    return target


def scaled_as(xp: Namespace, a: Array, factor: float, dtype: Any) -> Array:
    """A new array of this dtype, multiplied in the wider precision."""
    if a.dtype == dtype:
        return factor * a
    if isinstance(factor, float) and factor == 1:  # and not a tracer of JAX
        return cast(xp, a, dtype)
    if xp is np:
        return np.multiply(a, factor, np.empty(a.shape, dtype), dtype=float, casting="same_kind")
    return cast(xp, factor * a, dtype) if dtype == xp.float32 else factor * cast(xp, a, dtype)


def clipped(xp: Namespace, array: Array, low: Array, high: Array) -> Array:
    """By the library's own method: the wrappers' `clip` indexes with masks, and so waits."""
    return array.clip(low, high) if hasattr(array, "clip") else xp.clip(array, low, high)


def at_least(xp: Namespace, array: Array, least: float) -> Array:
    """NumPy's `clip` is slow to call, and not every library's `maximum` takes a number."""
    return np.maximum(array, least) if xp is np else clipped(xp, array, least, None)


def to_host(array: Array) -> NDArray[Any]:
    """The values as a NumPy array, in one transfer. Host memory may be shared."""
    if compat.is_cupy_array(array):
        array = array.get()
    elif compat.is_torch_array(array):
        array = array.numpy(force=True)
    elif not (compat.is_numpy_array(array) or compat.is_jax_array(array)):
        array = np.from_dlpack(array, device="cpu")
    return np.asarray(array)


def as_host_array(value: object) -> NDArray[Any]:
    """As `numpy.asarray`, but also for an array on a device, and for nested lists of those."""
    try:
        return np.asarray(value)
    except (TypeError, RuntimeError):
        if isinstance(value, (list, tuple)):
            return np.asarray([as_host_array(item) for item in value])
        if is_array(value):
            return to_host(value)
        raise


def stacked_beside(xp: Namespace, nested: Any, device: Any, dtype: Any) -> Array:
    """Nested lists of numbers and arrays as one array on the device, which none of them leaves."""
    if isinstance(nested, (list, tuple)):
        return xp.stack([stacked_beside(xp, item, device, dtype) for item in nested])
    return moved(nested if is_array(nested) else np.asarray(nested), xp, device, dtype)


def holds_device_array(value: object) -> bool:
    if isinstance(value, (list, tuple)):
        return any(map(holds_device_array, value))
    return is_foreign_array(value) and not on_host(value)


def uploaded(xp: Namespace, values: NDArray[Any], like: Array) -> Array:
    """A few host numbers beside `like`, and in its precision if they are floats."""
    if values.dtype.kind in "fc":
        is_single = dtype_name(like.dtype) in ("float32", "complex64")
        kinds = (np.float64, np.float32) if values.dtype.kind == "f" else (complex, np.complex64)
        values = values.astype(kinds[is_single], copy=xp is not np)
    return values if xp is np else xp.asarray(values, **device_keyword(like))


def joined(xp: Namespace, arrays: Sequence[Array]) -> Array:
    """All their entries in one vector. A single array is not copied."""
    flat = [array if array.ndim == 1 else xp.reshape(array, (-1,)) for array in arrays]
    return flat[0] if len(flat) == 1 else xp.concat(flat)


def fetched(xp: Namespace, arrays: Sequence[Array]) -> NDArray[np.float64]:
    """All their entries on the host, in one transfer."""
    if xp is np and not any(array.ndim for array in arrays):
        return np.array(arrays, dtype=np.float64)
    return to_host(joined(xp, arrays)).astype(np.float64) if arrays else np.zeros(0)


def as_numbers(value: object, masked: float) -> NDArray[Any] | None:
    """Anything that NumPy can read, Decimals and mpmath's numbers included; None if not numbers.

    An entry under a mask becomes `masked`.
    """
    if is_masked(value) and isinstance(value, (list, tuple)):
        value = [as_numbers(item, masked) for item in value]
    elif is_masked(value):
        value = np.where(np.ma.getmaskarray(np.asanyarray(value)), masked, np.asarray(value))
    array = as_host_array(value)
    if array.dtype == object and all(
        hasattr(item, "__float__") or hasattr(item, "imag") for item in array.flat
    ):
        is_complex = any(getattr(item, "imag", 0) for item in array.flat)
        items = [
            complex(item) if is_complex else float(getattr(item, "real", item))
            for item in array.flat
        ]
        return np.reshape(items, array.shape)
    return array if array.dtype.kind in "biufc" else None


def is_masked(value: object) -> bool:
    """Whether it has masked entries. A list of masked arrays or of `np.ma.masked` counts."""
    items = value if isinstance(value, (list, tuple)) else [value]
    masking = sys.modules.get("numpy.ma")  # NumPy imports it on demand, which is slow
    return masking is not None and any(
        isinstance(item, masking.MaskedArray) and item.mask.any() for item in items
    )


def raise_trim_threshold(size: int) -> None:
    """Keep glibc from returning this many bytes of temporaries to the system after each use.

    They would be faulted in again each time. glibc keeps up to twice the largest allocation under
    32 MiB that it has seen freed, so this frees one.
    """
    np.empty(min(size, 31 << 20), np.uint8)


def device_scope(xp: Namespace, device: Any) -> AbstractContextManager[Any]:
    """Make `device` current: CuPy allocates and computes there, whatever `device=` says."""
    if device is None or library_name(xp) != "cupy":
        return nullcontext()
    import cupy

    number = str(getattr(device, "id", device)).removeprefix("cuda:")
    if not number.isdecimal():
        raise ValueError(f"For CuPy, device must be a GPU's number or a Device, not {device!r}.")
    scope: AbstractContextManager[Any] = cupy.cuda.Device(int(number))
    return scope


def dtype_name(dtype: Any) -> str:
    """NumPy's name for a dtype of any library, or for a Python type."""
    if isinstance(dtype, (type, np.dtype)):
        return _numpy_name(dtype)
    return str(dtype).rpartition(".")[2].lower()


@cache
def _numpy_name(dtype: Any) -> str:
    """NumPy works the name out anew each time, and a solve asks a dozen times."""
    return str(np.dtype(dtype).name)


def has_float64(xp: Namespace, device: Any) -> bool:
    if library_name(xp) in ("numpy", "cupy"):
        return True
    if library_name(xp) == "torch":
        import torch

        device = torch.get_default_device() if device is None else device
        if str(device).startswith("xpu"):
            return bool(torch.xpu.get_device_properties(device).has_fp64)
        return not str(device).startswith(_TORCH_DEVICES_WITHOUT_FLOAT64)
    if library_name(xp) == "jax":
        device = None  # it is a global switch
    return "float64" in xp.__array_namespace_info__().dtypes(device=device, kind="real floating")


def floating_dtype(xp: Namespace, device: Any, asked: Any, natural: str = "float64") -> Any:
    """The dtype to compute in: `asked`, or else the closest to `natural` that the device has."""
    name = natural if asked is None else dtype_name(asked)
    if name not in _FLOATING:
        raise TypeError(
            f"Cannot compute in {name}: pass dtype='float32' or 'float64' "
            "('complex64' or 'complex128' for complex variables)."
        )
    if name in ("float64", "complex128") and not has_float64(xp, device):
        if asked is not None:
            switch = ", or set JAX_ENABLE_X64=1" if library_name(xp) == "jax" else ""
            raise ValueError(
                f"{library_name(xp)} has no {name} on this device: use single precision{switch}."
            )
        name = "float32" if name == "float64" else "complex64"
    return getattr(xp, name)


def moved(array: Array, xp: Namespace, device: Any, dtype: Any) -> Array:
    """`array`, of any library, as an array of `xp`. It is not copied where it already fits."""
    array = detached(array)
    if library_of(array) == library_name(xp) == "cupy":
        with device_scope(xp, array.device if device is None else device):
            return xp.asarray(array, dtype=dtype)
    if library_of(array) == library_name(xp):
        if library_name(xp) == "torch" and device and not has_float64(xp, array.device):
            array = array.to(device)  # before a cast that its own device could not make
        array = xp.astype(array, dtype, copy=False)
        return array if device is None else compat.to_device(array, device)
    # torch refuses negative strides and warns of read-only memory.
    host = np.require(to_host(array), dtype_name(dtype), ["C", "W"])
    if library_name(xp) == "cupy":
        with device_scope(xp, device):
            return xp.asarray(host)
    return xp.asarray(host, dtype=dtype, device=device)
