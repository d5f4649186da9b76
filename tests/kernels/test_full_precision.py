"""The caller's settings for precision and devices must not reach the solver's own work."""

import jax
import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from scalcg_xp import Bounds, State, check_gradient, minimize, problems
from scalcg_xp._basics import arrays
from scalcg_xp._kernels.jax import programs as jax_programs
from scalcg_xp._kernels.portable import kernels as portable
from scalcg_xp.optim import SCALCG

WEIGHTS = torch.logspace(0, 2, 300)
UPPER = torch.linspace(0.5, 1.5, 300)
OPTIONS = pytest.mark.parametrize(
    "options",
    [
        {},
        {"bounds": Bounds(-1, UPPER), "x_scale": 0.5, "max_step": 0.5},
        {"precond": lambda v: v / WEIGHTS.sqrt()},
        {"memory": "full"},
        {"method": "scalcg"},
    ],
    ids=["plain", "bounds", "precond", "full", "paper"],
)
KERNELS = pytest.mark.parametrize("kernels", ["auto", "portable"])


def value(x):
    return (WEIGHTS * torch.cosh(x - 1)).sum()


def run(**keywords):
    return minimize(value, 0 * WEIGHTS, **{"maxiter": 25} | keywords)


class Operations(TorchDispatchMode):
    """Collects the names of torch's operations, and the dtypes of their results."""

    def __init__(self):
        super().__init__()
        self.names, self.dtypes = set(), set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        self.names.add(function.overloadpacket.__name__)
        self.dtypes.add(getattr(result, "dtype", None))
        return result


@KERNELS
@OPTIONS
def test_autocast(kernels, options):
    with torch.autocast("cpu"):
        inside = run(kernels=kernels, **options)
    assert torch.equal(inside.x, run(kernels=kernels, **options).x)


@OPTIONS
def test_on_a_gpu_torch_multiplies_no_two_matrices(monkeypatch, options):
    """Only those products may run in TF32, and `vector @ matrix` is one of them."""
    monkeypatch.setattr(portable, "on_host", lambda array: False)
    with Operations() as seen:
        assert run(kernels="portable", **options).nit > 5
    assert "dot" in seen.names
    assert not seen.names & {"mm", "addmm", "addmm_", "bmm"}


@OPTIONS
def test_on_the_cpu_torch_takes_no_product_if_it_may_use_bfloat16(options):
    torch.set_float32_matmul_precision("medium")
    try:
        with Operations() as seen:
            assert run(kernels="portable", **options).nit > 5
    finally:
        torch.set_float32_matmul_precision("highest")
    assert "cosh" in seen.names
    assert not seen.names & {"mm", "mv", "dot"}


def test_jax_asks_for_full_precision_in_every_product(monkeypatch):
    programs = {}
    for name in ("measure", "direction", "record", "renew"):

        def noted(*arguments, name=name, function=getattr(jax_programs, name)):  # noqa: B008
            if (key := (name, jax.tree.structure(arguments))) not in programs:
                programs[key] = function.lower(*arguments).as_text()
            return function(*arguments)

        monkeypatch.setattr(jax_programs, name, noted)
    problem = problems.get("nondquar", 50, xp="jax", dtype="float32")
    minimize(jax.jit(problem.__call__), problem.x0, jac=True, kernels="portable", maxiter=15)
    lines = [line for text in programs.values() for line in text.splitlines()]
    products = [line for line in lines if "dot_general" in line]
    assert len(products) >= 7
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)


@KERNELS
@OPTIONS
def test_another_default_device(kernels, options, tmp_path):
    """A tensor on "meta" has no values, so any that the solver made there would show."""
    with torch.device("meta"):
        first = run(kernels=kernels, maxiter=4, checkpoint=tmp_path / "run.npz", **options)
        seen = []
        state = State.load(tmp_path / "run.npz")
        inside = run(kernels=kernels, state=state, callback=seen.append, **options)
    assert {first.x.device.type, first.jac.device.type, seen[0].device.type} == {"cpu"}
    assert torch.equal(inside.x, run(kernels=kernels, **options).x)


def test_another_default_device_around_the_optimizer_the_check_and_the_problems():
    x = torch.zeros(300, requires_grad=True)

    def closure():
        (loss := value(x)).backward()
        return loss

    with torch.device("meta"):
        optimizer = SCALCG([x], max_iter=10, bounds=Bounds(None, [UPPER]))
        for _ in range(3):
            optimizer.step(closure)
        assert check_gradient(lambda x: (value(x), WEIGHTS * torch.sinh(x - 1)), 0 * WEIGHTS)
        for name, n in (("lennard-jones", 12), ("torsion", 400 * 401), ("design", 12)):
            problem = problems.get(name, n, xp="torch", device="cpu")
            assert np.isfinite(float(problem(problem.x0)[0]))
    assert torch.allclose(x.detach(), UPPER.clamp(max=1), atol=0.01)


@OPTIONS
def test_a_torch_device_without_float64(monkeypatch, options):
    """As Apple's MPS is. x0 and the options are given in float64."""
    monkeypatch.setattr(portable, "on_host", lambda array: False)
    monkeypatch.setattr(arrays, "_TORCH_DEVICES_WITHOUT_FLOAT64", ("cpu",))
    with Operations() as seen:
        result = minimize(value, np.zeros(300), xp="torch", kernels="portable", **options)
    assert result.success
    assert seen.dtypes & {torch.float32, torch.float64} == {torch.float32}
