"""Lending torch and JAX memory to the fused kernels, without a copy."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, NamedTuple

import numpy as np

from scalcg_xp._arrays import Array


def _same(array: Array) -> Array:
    return array


class Bridge(NamedTuple):
    """Views between the caller's library and that of the kernels."""

    inward: Callable[[Array], Array] = _same
    outward: Callable[[Array], Array] = _same
    scope: Callable[[], AbstractContextManager[Any]] = nullcontext


def torch_to_numpy() -> Bridge:
    import torch

    return Bridge(lambda tensor: tensor.numpy(force=True), torch.from_numpy)


def jax_to_numpy(like: Array) -> Bridge:
    import jax

    (device,) = like.devices()
    return Bridge(np.asarray, lambda array: jax.device_put(array, device, may_alias=True))


def torch_to_cupy(like: Array) -> Bridge:
    import cupy
    import torch

    device = like.device

    @contextmanager
    def on_torch_stream() -> Iterator[None]:
        # On one stream, kernels and both memory pools stay in order without any waiting.
        stream = torch.cuda.current_stream(device)
        with cupy.cuda.Device(device.index), cupy.cuda.Stream.from_external(stream):
            yield

    return Bridge(cupy.from_dlpack, torch.from_dlpack, on_torch_stream)
