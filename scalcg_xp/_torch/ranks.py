"""Ranks of `torch.distributed` that train one model. Importing this imports torch.

The model averages the gradients, but each rank has its own loss. Ranks that searched differently
would deadlock in backward. So all take the mean loss, and add up the inner products of the same
*owners*: one rank for each shard, and just the first where each holds the whole model.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch
from torch import distributed

from scalcg_xp._basics.arrays import Array
from scalcg_xp._distributed import SplitGroup
from scalcg_xp._torch.shards import is_sharded
from scalcg_xp._vectors import (
    MAXIMA,
    InnerProducts,
    Request,
    StepUpdate,
    Table,
    Total,
    merged,
)

_T = TypeVar("_T")


def is_distributed() -> bool:
    return bool(distributed.is_available() and distributed.is_initialized())


class Ranks(SplitGroup):
    gathers_all = False

    def __init__(self, group: Any, device: Any, owners: list[int], shard: int = 0) -> None:
        super().__init__()
        self.group, self._device, self._owners = group, device, owners
        self.rank, self.size, self._count = shard, len(owners), distributed.get_world_size(group)

    @classmethod
    def of_call(cls, call: Callable[[], _T], parameters: list[Array]) -> tuple[_T, "Ranks | None"]:
        """What `call` returns; and the ranks, if the parameters are sharded or it used DDP."""
        if not is_distributed():
            return call(), None
        if any(map(is_sharded, parameters)):
            ranks = cls._of_shards(parameters)
            return call(), ranks
        kind, own, seen = torch.nn.parallel.DistributedDataParallel, set(map(id, parameters)), {}

        def note(module: Any, inputs: Any) -> None:
            # A direct call of the wrapper's `forward` runs no hook, but its inner modules do.
            wrapper = (
                module if isinstance(module, kind) else getattr(kind, "_active_ddp_module", None)
            )
            if wrapper is not None and wrapper.require_backward_grad_sync:
                seen[id(wrapper)] = wrapper

        with torch.nn.modules.module.register_module_forward_pre_hook(note):
            returned = call()
        for wrapper in seen.values():
            shared = own.intersection(map(id, wrapper.parameters()))
            if shared and distributed.get_world_size(wrapper.process_group) > 1:
                return returned, cls(wrapper.process_group, parameters[0].device, [0])
        return returned, None

    @classmethod
    def _of_shards(cls, parameters: list[Array]) -> "Ranks":
        def layout(p: Array) -> Any:
            return is_sharded(p) and (p.device_mesh, [not k.is_replicate() for k in p.placements])

        first = next(filter(is_sharded, parameters))
        mesh, is_split = layout(first)
        for k, p in enumerate(parameters):
            if p.requires_grad and layout(p) != (mesh, is_split):
                raise ValueError(
                    f"Parameter {k} is not sharded over the same mesh as the others. Apply "
                    "fully_shard to the whole model, with one mesh and no ignored parameters."
                )
        if mesh.ndim > 1 and mesh.size() != distributed.get_world_size():
            raise ValueError("A mesh of several dimensions must hold all ranks: use a flat one.")
        group = mesh.get_group() if mesh.ndim == 1 else distributed.group.WORLD
        copy = tuple(slice(None) if split else 0 for split in is_split)
        owners = mesh.mesh[copy].flatten().tolist()
        own = tuple(k * split for k, split in zip(mesh.get_coordinate(), is_split, strict=True))
        numbers = [distributed.get_group_rank(group, rank) for rank in owners]
        return cls(group, first.device, numbers, owners.index(int(mesh.mesh[own])))

    def ran_out_of_memory(self, error: Exception) -> bool:
        """The other ranks may be waiting inside `backward`, where they cannot be told."""
        return False

    def gather(self, value: _T) -> list[_T]:
        if self.size == 1:
            return [value]
        values: list[Any] = [None] * self._count
        distributed.all_gather_object(values, value, group=self.group)
        return [values[k] for k in self._owners]

    def evaluate(self, request: Request) -> InnerProducts:
        local, ratio = self._local, 0.0
        if request.max_step and self.size > 1:  # all shards must be shortened by one factor
            own = float(local.step_ratio(request)) if local.space.size else 0.0
            local.shorten(ratio := float(self.rows(np.array([own])).max()))
            request = request._replace(max_step=None)
        products = local.evaluate(request)
        table = self.rows(np.append(products.numbers(), products.step_ratio))
        with np.errstate(all="ignore"):
            numbers = merged(table[self._owners, :-1])
            numbers[MAXIMA] = table[:, MAXIMA].mean()
        return InnerProducts.of(numbers, ratio or float(table[0, -1]))

    def summed(self, work: Callable[[Total], Table | None]) -> Table | None:
        gram = work(self._total)
        return None if gram is None else self._total(gram)

    def _total(self, sums: Table, replicas: bool = False) -> Table:
        if not sums.size:
            return sums
        total: Table = self.rows(sums.ravel())[slice(None) if replicas else self._owners].sum(
            axis=0
        )
        return total.reshape(sums.shape)

    def advance(self, move: StepUpdate) -> int | None:
        return self._local.advance(move)

    def rows(self, numbers: Table) -> Table:
        """Those of each rank. They travel on the parameters' device, as NCCL needs."""
        own = torch.as_tensor(numbers, device=self._device)
        rows = [torch.empty_like(own) for _ in range(self._count)]
        distributed.all_gather(rows, own, group=self.group)
        table: Table = torch.stack(rows).numpy(force=True)
        return table
