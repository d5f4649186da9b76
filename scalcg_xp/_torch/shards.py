"""A rank's own part of a tensor that `fully_shard` has split. Importing this imports torch."""

import torch

from scalcg_xp._basics.arrays import Array

_PLAIN = torch.Tensor, torch.nn.Parameter


def is_sharded(tensor: Array) -> bool:
    return type(tensor) not in _PLAIN and hasattr(tensor, "device_mesh")


def local(tensor: Array) -> Array:
    """It shares the tensor's memory. Gradients must be switched off."""
    return tensor.to_local() if is_sharded(tensor) else tensor


def local_part(values: Array, like: Array) -> Array:
    """Of values for each entry of the whole tensor `like`. No rank communicates."""
    if is_sharded(values):
        return values.to_local()
    if not (is_sharded(like) and values.ndim):
        return values
    from torch.distributed.tensor import distribute_tensor

    whole = values.broadcast_to(like.shape).contiguous()
    return distribute_tensor(
        whole, like.device_mesh, like.placements, src_data_rank=None
    ).to_local()


def refuse_flat_parameters(parameters: list[Array]) -> None:
    """The wrapper marks the parameters alike on every rank, so all refuse together."""
    is_flat = any(hasattr(p, "_fsdp_flattened") or hasattr(p, "_fqns") for p in parameters)
    if is_flat and torch.distributed.get_world_size() > 1:
        raise TypeError(
            "SCALCG cannot use the parameters of a FullyShardedDataParallel wrapper. Shard the "
            "model with torch.distributed.fsdp.fully_shard instead."
        )
