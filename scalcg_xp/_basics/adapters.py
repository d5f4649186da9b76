"""Lending torch and JAX memory to NumPy and the fused kernels, without a copy."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, NamedTuple

import numpy as np

from scalcg_xp._basics.arrays import Array


def _same(array: Array) -> Array:
    return array


class Adapter(NamedTuple):
    """Views between the caller's library and that of the kernels."""

    to_kernels: Callable[[Array], Array] = _same
    to_caller: Callable[[Array], Array] = _same
    scope: Callable[[], AbstractContextManager[Any]] = nullcontext


def torch_to_numpy() -> Adapter:
    import torch

    return Adapter(lambda tensor: tensor.numpy(force=True), torch.from_numpy)


def jax_to_numpy(like: Array) -> Adapter:
    import jax

    (device,) = like.devices()
    return Adapter(np.asarray, lambda array: jax.device_put(array, device, may_alias=True))


class _Stream(NamedTuple):
    """torch's own streams have this protocol only from torch 2.10."""

    owner: Any

    def __cuda_stream__(self) -> tuple[int, int]:
        return 0, self.owner.cuda_stream


def torch_to_cupy(like: Array) -> Adapter:
    import cupy
    import torch

    device = like.device

    def to_kernels(tensor: Array) -> Array:
        # torch exports only from its current device, and DLPack has no bit for a pending negation.
        with torch.cuda.device(device):
            return cupy.from_dlpack(tensor.resolve_neg())

    def allocate(size: int) -> Any:
        """From torch's pool: what CuPy's pool holds is out of torch's reach, even once free."""
        owner = torch.empty(size, dtype=torch.uint8, device=device)
        memory = cupy.cuda.UnownedMemory(owner.data_ptr(), size, owner, device.index)
        return cupy.cuda.MemoryPointer(memory, 0)

    @contextmanager
    def on_torch_stream() -> Iterator[None]:
        # On one stream, the kernels and the pool stay in order without any waiting.
        stream = _Stream(torch.cuda.current_stream(device))
        with (
            cupy.cuda.Device(device.index),
            cupy.cuda.Stream.from_external(stream),
            cupy.cuda.using_allocator(allocate),
        ):
            yield

    return Adapter(to_kernels, torch.from_dlpack, on_torch_stream)
