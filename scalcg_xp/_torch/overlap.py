"""Finding parameters that share memory. Importing this imports torch."""

import torch

from scalcg_xp._basics.arrays import Array


def refuse_shared_memory(tensors: dict[int, Array]) -> None:
    """They would be two variables, and writing one would undo the other. The keys number them."""
    spans = sorted((t.data_ptr(), _end(t), k) for k, t in tensors.items() if t.numel())
    for place, (_, end, k) in enumerate(spans):
        for start, _, other in spans[place + 1 :]:
            if start >= end:
                break
            if torch.isin(_addresses(tensors[k]), _addresses(tensors[other])).any():
                raise ValueError(
                    f"Parameters {min(k, other)} and {max(k, other)} share memory. Tie weights by "
                    "using one Parameter in both places, as in b.weight = a.weight, and take views "
                    "inside the closure."
                )


def _end(tensor: Array) -> int:
    last = sum(
        (size - 1) * stride for size, stride in zip(tensor.shape, tensor.stride(), strict=True)
    )
    return int(tensor.data_ptr() + (last + 1) * tensor.element_size())


def _addresses(tensor: Array) -> Array:
    """Of every entry, since views may interleave without sharing any."""
    offsets = torch.zeros((), dtype=torch.int64)
    for size, stride in zip(tensor.shape, tensor.stride(), strict=True):
        offsets = offsets[..., None] + stride * torch.arange(size)
    return tensor.data_ptr() + tensor.element_size() * offsets
