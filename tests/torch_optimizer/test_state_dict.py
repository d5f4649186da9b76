"""A `state_dict` behaves as torch documents, at any step and with any metric."""

import io

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from scalcg_xp.optim import SCALCG


def network(generator):
    shapes = (2, 24), (24,), (24, 24), (24,), (24, 1)
    parameters = [0.3 * torch.randn(shape, generator=generator) for shape in shapes]
    points = torch.rand(200, 2, generator=generator)

    def loss(a, b, c, d, e):
        values = ((points @ a + b).tanh() @ c + d).tanh() @ e
        return ((values[:, 0] - (4 * points.prod(1)).sin()) ** 2).mean()

    return parameters, loss


def image(generator):
    noisy = torch.randn(40, 50, generator=generator)

    def loss(x):
        return ((x - noisy) ** 2).sum() + 300 * sum((x.diff(dim=k) ** 2).sum() for k in (0, 1))

    return [noisy.clone()], loss


def chain(generator):
    weights = 10 ** (2 * torch.rand(299, generator=generator))
    return [torch.zeros(300)], lambda x: (weights * (x.diff() - 1) ** 2).sum()


CHAIN = np.arange(299) + np.arange(2)[:, None]
CASES = {
    "network": (network, {}),
    "kronecker": (network, {"precond": "kronecker"}),
    "diagonal": (network, {"precond": "diagonal"}),
    "identity": (network, {"precond": "identity"}),
    "image": (image, {}),
    "graph": (chain, {"graph": CHAIN}),
    "full": (chain, {"memory": "full"}),
    "caller's": (chain, {"precond": lambda v: [v[0] / 2]}),
}


def through_a_file(state_dict):
    torch.save(state_dict, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()))


def step(optimizer, loss):
    def closure():
        (value := loss()).backward()
        return value

    optimizer.step(closure)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("case", CASES)
def test_a_run_that_is_saved_and_loaded_after_every_step_is_the_unbroken_one(case, seed):
    def trained(reloads):
        build, options = CASES[case]
        parameters, loss = build(torch.Generator().manual_seed(seed))
        options = options | {"max_iter": 1, "tolerance_change": 0}
        optimizer = SCALCG([p.requires_grad_() for p in parameters], **options)
        for _ in range(30 if build is network else 9):
            step(optimizer, lambda: loss(*parameters))
            if reloads:
                stored = through_a_file(optimizer.state_dict())
                optimizer = SCALCG(parameters, **options)
                optimizer.load_state_dict(stored)
        return parameters

    assert_close(trained(True), trained(False), rtol=0, atol=0)


def test_hooks_see_the_tensors():
    (x,), loss = chain(torch.Generator().manual_seed(0))
    optimizer, seen = SCALCG([x.requires_grad_()], max_iter=3), []
    step(optimizer, lambda: loss(x))
    optimizer.register_state_dict_post_hook(lambda _, d: seen.append(through_a_file(d)))
    optimizer.register_load_state_dict_pre_hook(lambda _, d: seen.append(through_a_file(d)))
    optimizer.load_state_dict(stored := optimizer.state_dict())
    assert repr(seen) == repr([stored, stored])
    assert "tensor(" in repr(stored)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_a_frozen_first_parameter_does_not_round_the_state(dtype):
    (x,), loss = chain(torch.Generator().manual_seed(0))
    parameters = [torch.ones(3, dtype=dtype), x.requires_grad_()]
    optimizer, other = SCALCG(parameters, max_iter=5), SCALCG(parameters)
    step(optimizer, lambda: loss(x))
    other.load_state_dict(through_a_file(optimizer.state_dict()))
    with torch._tensor_str.printoptions(precision=9):
        assert repr(other.state_dict()) == repr(optimizer.state_dict())
