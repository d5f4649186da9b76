"""A network whose weights, and whose optimizer's state, are split over processes.

torchrun --nproc-per-node 2 examples/sharded_model.py
"""

import os

import torch
from torch import distributed, nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

from scalcg_xp.optim import SCALCG

if "RANK" not in os.environ:
    raise SystemExit("Start this with: torchrun --nproc-per-node 2 examples/sharded_model.py")
rank, count = int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])
device = "cuda" if torch.cuda.device_count() >= count else "cpu"
mesh = init_device_mesh(device, (count,))

torch.manual_seed(0)
model = nn.Sequential(nn.Linear(2, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, 2))
fully_shard(model, mesh=mesh)
inputs = (4 * torch.rand(512, 2) - 2)[rank::count].to(device)  # this rank's data
targets = torch.sin(inputs * inputs.flip(1))
optimizer = SCALCG(model.parameters(), max_iter=50)


def closure() -> torch.Tensor:
    optimizer.zero_grad()
    loss = nn.functional.mse_loss(model(inputs), targets)
    loss.backward()
    return loss


for step in range(4):
    loss = optimizer.step(closure)
    if rank == 0:
        print(f"step {step}: loss {loss.item():.3e}")
distributed.destroy_process_group()
