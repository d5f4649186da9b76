"""Two gloo ranks, each with half of a regression. Each writes its outcomes to the folder given."""

import datetime
import json
import multiprocessing
import sys
from pathlib import Path

import torch
from torch import distributed
from torch.nn.parallel import DistributedDataParallel

from scalcg_xp.optim import SCALCG


def fit(rows, steps=3, wrap=lambda model: model, extra=()):
    torch.manual_seed(0)
    inputs = torch.randn(40, 6, dtype=torch.float64) * torch.logspace(-1, 0, 6)
    targets, model = (inputs.sum(dim=1) + torch.randn(40))[rows], torch.nn.Linear(6, 1).double()
    optimizer, forward = SCALCG([*model.parameters(), *extra], tolerance_change=0), wrap(model)

    def closure():
        optimizer.zero_grad()
        (loss := torch.cosh(forward(inputs[rows])[:, 0] + sum(extra) - targets).mean()).backward()
        return loss

    losses = [optimizer.step(closure).item() for _ in range(steps)]
    return [*model.weight[0].tolist(), model.bias.item()], losses[0]


def work(rank, folder):
    store, timeout = f"file://{folder}/store", datetime.timedelta(seconds=60)
    distributed.init_process_group("gloo", store, timeout, world_size=2, rank=rank)
    half, found = slice(20 * rank, 20 * rank + 20), {"whole": fit(slice(None))[0]}
    found["shared"], found["loss"] = fit(half, wrap=DistributedDataParallel)
    # With different numbers of steps, any collective call would leave a rank waiting.
    found["own"] = fit(half, steps=2 + rank)[0]
    try:
        fit(half, wrap=DistributedDataParallel, extra=[torch.zeros(1, requires_grad=True)])
    except RuntimeError as error:
        found["error"] = str(error)
    Path(folder, f"{rank}.json").write_text(json.dumps(found))
    distributed.destroy_process_group()


if __name__ == "__main__":
    other = multiprocessing.get_context("fork").Process(target=work, args=(1, sys.argv[1]))
    other.start()
    work(0, sys.argv[1])
    other.join()
    sys.exit(other.exitcode)
