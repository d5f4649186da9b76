"""Ranks of `torch.distributed` that each hold the whole model. Importing this imports torch.

`DistributedDataParallel` averages the gradients, but each rank has its own loss, and may round its
inner products differently. Ranks that searched differently would deadlock in backward. So all take
the mean loss, and the inner products of the first rank.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch
from torch import distributed

from scalcg_xp._basics.arrays import Array
from scalcg_xp._distributed import ProcessGroup
from scalcg_xp._vectors import (
    MAXIMA,
    InnerProducts,
    LocalLayer,
    Request,
    StepUpdate,
    Table,
    VectorLayer,
)

_T = TypeVar("_T")


def may_have_replicas() -> bool:
    return bool(distributed.is_available() and distributed.is_initialized())


class Replicas(ProcessGroup):
    """It is also the vector layer, which passes on what the ranks have agreed."""

    gathers_all = False
    _local: LocalLayer

    def __init__(self, ranks: Any, device: Any) -> None:
        super().__init__()
        self._ranks, self._device = ranks, device

    @classmethod
    def of_call(
        cls, call: Callable[[], _T], parameters: list[Array]
    ) -> tuple[_T, "Replicas | None"]:
        """What `call` returns and, if it ran these parameters through a DDP module, its ranks."""
        if not may_have_replicas():
            return call(), None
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
                return returned, cls(wrapper.process_group, parameters[0].device)
        return returned, None

    def mean_loss(self, loss: float, gradient: Array) -> float:
        """It also checks, by a sum of its bits, that the ranks have the same gradient."""
        bits = gradient.view(torch.int32).sum(dtype=torch.int64) % 2**31
        losses, sums = self._gathered(np.array([loss, float(bits)])).T
        if (sums != sums[0]).any():
            raise RuntimeError(
                "The ranks share a DistributedDataParallel model, but their gradients differ. Put "
                "every parameter of the optimizer inside that model, and leave out no_sync."
            )
        return float(losses.mean())

    def ran_out_of_memory(self, error: Exception) -> bool:
        """The other ranks may be waiting inside `backward`, where they cannot be told."""
        return False

    def share(self, layer: LocalLayer) -> VectorLayer:
        self._local, self.metric = layer, layer.metric
        return self

    def evaluate(self, request: Request) -> InnerProducts:
        own = self._local.evaluate(request)
        table = self._gathered(np.append(own.numbers(), own.step_ratio))
        with np.errstate(all="ignore"):
            table[0, MAXIMA] = table[:, MAXIMA].mean()
        return InnerProducts.of(table[0, :-1], float(table[0, -1]))

    def refit(self, pairs: int) -> Table | None:
        gram = self._local.refit(pairs, self._of_first_rank)
        return None if gram is None else self._of_first_rank(gram)

    def _of_first_rank(self, sums: Table) -> Table:
        first: Table = self._gathered(sums.ravel())[0]
        return first.reshape(sums.shape)

    def advance(self, move: StepUpdate) -> int | None:
        return self._local.advance(move)

    def return_to_anchor(self) -> None:
        self._local.return_to_anchor()

    def _gathered(self, numbers: Table) -> Table:
        """A row for each rank. It travels on the parameters' device, as NCCL needs."""
        own = torch.as_tensor(numbers, device=self._device)
        rows = [torch.empty_like(own) for _ in range(distributed.get_world_size(self._ranks))]
        distributed.all_gather(rows, own, group=self._ranks)
        table: Table = torch.stack(rows).numpy(force=True)
        return table
