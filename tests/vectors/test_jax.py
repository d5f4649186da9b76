"""The compiled passes, and arrays on several devices."""

import jax
import pytest

from scalcg_xp import minimize, problems
from tests.objectives import run_python, run_script


@pytest.fixture
def compilations():
    seen = []

    def listen(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


def test_compilations_do_not_grow_with_the_pairs_and_are_not_repeated(compilations):
    problem = problems.get("nondquar", 60_001, xp="jax")
    objective, counts = jax.jit(problem.__call__), []
    objective(problem.x0)
    for maxiter in (14, 45, 45):
        compilations.clear()
        result = minimize(
            objective, problem.x0, jac=True, kernels="portable", memory=30, maxiter=maxiter
        )
        counts.append(len(compilations))
    assert result.npairs == 30
    assert 5 < counts[0] < 40
    assert counts[1] <= 2
    assert counts[2] == 0


def test_nothing_of_the_callers_is_donated():
    problem, kept = problems.get("bdqrtic", 50, xp="jax"), []

    def objective(x):
        kept.extend([x, *problem(x)])
        return kept[-2], kept[-1]

    first = minimize(objective, problem.x0, jac=True, kernels="portable", maxiter=8)
    minimize(objective, problem.x0, jac=True, kernels="portable", state=first.state)
    mine = [problem.x0, first.x, *first.state._vectors.values(), *kept]
    assert not any(array.is_deleted() for array in mine)


def test_sharded_arrays_on_four_devices(monkeypatch, tmp_path):
    monkeypatch.setenv("XLA_FLAGS", "--xla_force_host_platform_device_count=4", prepend=" ")
    assert run_python("-m", "tests.vectors.jax_devices", tmp_path).returncode == 0


def test_optimized_code_follows_the_formulas_and_rounds_each_point_alike(monkeypatch):
    monkeypatch.delenv("XLA_FLAGS")
    run_script("""
        from tests.sites import Site
        from tests.vectors.kernel_checks import check_against_formulas
        check_against_formulas(Site("jax", "portable"), 333, "float32", "boxed scaled diagonal", 3)
    """)
