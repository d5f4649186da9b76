"""Two gloo ranks train a sharded network. Each writes its outcomes to the folder given."""

import datetime
import io
import json
import multiprocessing
import sys
from pathlib import Path

import torch
from torch import distributed, nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import FullyShardedDataParallel, fully_shard

from scalcg_xp import Bounds
from scalcg_xp.optim import SCALCG


def build(width, mesh):
    """With width 0 there is one row, so the second rank holds nothing at all."""
    torch.manual_seed(0)
    layers = [nn.Linear(6, width), nn.Tanh(), nn.Linear(width, 1)] if width else [nn.Linear(6, 1)]
    model = nn.Sequential(*layers).double()
    if mesh is not None:
        for part in (*layers[::2], model):
            fully_shard(part, mesh=mesh)
    return model


def fit(mesh, width=7, resume=False, steps=3, **options):
    generator = torch.Generator().manual_seed(0)
    inputs = torch.randn(40, 6, generator=generator).double()
    rows = slice(None) if mesh is None else slice(distributed.get_rank(), None, 2)
    inputs, model = inputs[rows], build(width, mesh)
    options |= {"max_iter": 5, "tolerance_change": 0}
    optimizer = SCALCG(model.parameters(), **options)

    def closure():
        (loss := torch.cosh(model(inputs)[:, 0] - inputs.sum(dim=1).sin()).mean()).backward()
        return loss

    for _ in range(steps):
        optimizer.step(closure)
        if resume:
            torch.save(optimizer.state_dict(), file := io.BytesIO())
            optimizer = SCALCG(model.parameters(), **options)
            optimizer.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    whole = [p.detach() if mesh is None else p.full_tensor() for p in model.parameters()]
    held = sum(a.numel() for a in optimizer.state_dict()["state"][0]["run"]["vectors"].values())
    return {"x": torch.cat([p.flatten() for p in whole]).tolist(), "held": held}


def refusal(work):
    try:
        work()
    except (TypeError, ValueError) as error:
        return str(error)
    return ""


def work(rank, folder):
    store, timeout = f"file://{folder}/store", datetime.timedelta(seconds=60)
    distributed.init_process_group("gloo", store, timeout, world_size=2, rank=rank)
    mesh, upper = init_device_mesh("cpu", (2,)), torch.linspace(0.1, 0.3, 7)
    cases = {
        "uneven": {},
        "wide": {"width": 200, "precond": "diagonal"},
        "empty": {"width": 0},
        "bounds": {"bounds": Bounds(-0.3, [upper[:, None], upper, 0.2, None])},
        "max_step": {"max_step": 0.05},
    }
    found = {name: [fit(m, **options) for m in (mesh, None)] for name, options in cases.items()}
    found["resumed"] = fit(mesh, resume=True)
    copies = init_device_mesh("cpu", (2, 1), mesh_dim_names=("replicate", "shard"))
    found["replicated"] = fit(copies)
    found["full"] = refusal(lambda: fit(mesh, memory="full"))
    found["wrapper"] = [
        refusal(
            lambda original=original: SCALCG(
                FullyShardedDataParallel(
                    build(7, None), device_id=torch.device("cpu"), use_orig_params=original
                ).parameters()
            )
        )
        for original in (False, True)
    ]
    Path(folder, f"{rank}.json").write_text(json.dumps(found))
    distributed.destroy_process_group()


if __name__ == "__main__":
    other = multiprocessing.get_context("fork").Process(target=work, args=(1, sys.argv[1]))
    other.start()
    work(0, sys.argv[1])
    other.join()
    sys.exit(other.exitcode)
