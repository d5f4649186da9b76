"""The compiled passes: their count, their failures, and arrays on several devices."""

import bisect
import collections
import functools
import itertools

import jax
import jax.numpy as jnp
import pytest

from scalcg_xp import Bounds, minimize, problems
from scalcg_xp._kernels.jax import kernels as jitted
from scalcg_xp._kernels.jax import programs as jax_programs
from tests.failing_allocations import OPTIONS, Allocator, fail_each_in_turn
from tests.metrics.grids import membrane, on_site
from tests.objectives import run_python, run_script
from tests.sites import Site


@pytest.fixture
def compilations():
    seen = []

    def listen(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.usefixtures("no_search")
def test_compilations_grow_with_the_logarithm_of_the_pairs_and_are_not_repeated(
    compilations, monkeypatch
):
    monkeypatch.setattr("scalcg_xp._vectors.pairs._SMALL_SLAB_BYTES", 0)
    problem = problems.get("nondquar", 41, xp="jax")
    objective, counts = jax.jit(problem.__call__), []
    objective(problem.x0)
    for maxiter in (13, 22, 22):
        compilations.clear()
        result = minimize(
            objective, problem.x0, jac=True, kernels="portable", memory=20, maxiter=maxiter
        )
        counts.append(len(compilations))
    assert result.npairs == 20
    assert 5 < counts[0] < 40
    assert counts[1] <= 3  # the third slab, of ten rows, came in the first run
    assert counts[2] == 0


@pytest.mark.parametrize("shape", [(70, 66), (70 * 66,)])
def test_a_first_run_on_a_grid_compiles_few_programs(shape, compilations):
    objective, x0 = membrane((70, 66))
    site, start = Site("jax", "portable"), jnp.asarray(x0.reshape(shape))
    compilations.clear()
    result = site.minimize(on_site(site, objective), start)
    assert (result.success, result.precond) == (True, "grid")
    assert len(compilations) <= 60, len(compilations)


def profile(run, folder):
    """By JAX's own profiler: the dispatches and uploads between each two calls of the objective."""
    options = jax.profiler.ProfileOptions()
    options.python_tracer_level = 0
    with jax.profiler.trace(folder, profiler_options=options):
        run()
    data = jax.profiler.ProfileData.from_file(str(next(folder.rglob("*.xplane.pb"))))
    events = [event for plane in data.planes for line in plane.lines for event in line.events]
    calls = sorted((e.start_ns, e.end_ns) for e in events if e.name == "objective")
    edges, counts = list(itertools.chain(*calls)), collections.Counter()
    for event in events:
        for kind in ("ExecuteHelper", "DevicePut"):
            counts[kind, bisect.bisect(edges, event.start_ns)] += kind in event.name
    return [(counts["ExecuteHelper", k], counts["DevicePut", k]) for k in range(2, len(edges), 2)]


@pytest.mark.parametrize(
    ("options", "usual"),
    [
        ({}, 5),
        ({"bounds": Bounds(-0.5, 2), "x_scale": 0.5}, 5),
        ({"max_step": 0.2, "theta": "spectral"}, 6),
        ({"precond": lambda v: v}, 6),
    ],
    ids=["plain", "bounds", "max_step", "precond"],
)
@pytest.mark.usefixtures("no_search")
def test_an_iteration_takes_at_most_six_dispatches_and_two_uploads(options, usual, tmp_path):
    problem = problems.get("nondquar", 50, xp="jax")
    objective = jax.profiler.annotate_function(jax.jit(problem.__call__), "objective")
    keywords = {"jac": True, "kernels": "portable", "maxiter": 30} | options
    run = functools.partial(minimize, objective, problem.x0, **keywords)
    assert run().npairs > 20
    # The first iterations also allocate the pairs and the diagonal.
    dispatches, uploads = zip(*profile(run, tmp_path)[5:], strict=True)
    assert (jnp.median(jnp.array(dispatches)), sorted(dispatches)[-2]) == (usual, 6)
    assert max(dispatches) <= 7  # the first renewal also copies the base
    assert set(uploads) == {1}


@pytest.mark.parametrize("options", ["plain", "bounds and max_step", "precond"])
def test_each_allocation_may_fail(monkeypatch, options):
    """As in XLA, a program that fails has used up what was donated to it."""
    allocator = Allocator(lambda: ValueError("RESOURCE_EXHAUSTED: Out of memory"))
    donated = {"trial": 1, "measure": 1, "record": 2, "renew": 2}

    def failing(function, donations):
        def call(*arguments, **keywords):
            try:
                allocator()
            except ValueError:
                for array in jax.tree.leaves(arguments[:donations]):
                    array.delete()
                raise
            return function(*arguments, **keywords)

        return call

    for owner, names in (
        (jax_programs, [*donated, "direction", "shortened", "usable_gradient"]),
        (jnp, ["zeros", "ones", "zeros_like"]),
        (jitted.JittedKernels, ["_upload"]),
    ):
        for name in names:
            monkeypatch.setattr(owner, name, failing(getattr(owner, name), donated.get(name, 0)))
    assert fail_each_in_turn(allocator, Site("jax", "portable"), monkeypatch, OPTIONS[options]) > 25


def test_moving_x_allocates_nothing():
    x, read = jnp.ones(4096), {"d": jnp.ones(4096), "scale": jnp.ones(4096), "box": None}
    needs = jax_programs.move.lower(x, read, jnp.ones((3, 100))).compile().memory_analysis()
    assert (needs.temp_size_in_bytes, needs.alias_size_in_bytes) == (0, needs.output_size_in_bytes)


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
    assert run_python("-m", "tests.kernels.jax_devices", tmp_path).returncode == 0


def test_optimized_code_follows_the_formulas_and_rounds_each_point_alike(monkeypatch):
    monkeypatch.delenv("XLA_FLAGS")
    run_script("""
        from tests.sites import Site
        from tests.kernels.kernel_checks import check_against_formulas
        check_against_formulas(Site("jax", "portable"), 333, "float32", "boxed scaled diagonal", 3)
    """)


@pytest.mark.parametrize("name", ["grid", "kronecker"])
def test_a_learned_metric_adds_one_dispatch(name, tmp_path):
    problem = problems.get("nondquar", 17 * 18, xp="jax")

    def shaped(x):
        f, g = problem(x.ravel())
        return f, g.reshape(x.shape)

    objective = jax.profiler.annotate_function(jax.jit(shaped), "objective")
    keywords = {"jac": True, "kernels": "portable", "maxiter": 24, "memory": 5, "precond": name}
    x0 = (problem.x0 * jnp.linspace(1, 2, problem.n)).reshape(17, 18)
    run = functools.partial(minimize, objective, x0, **keywords)
    assert run().precond == name
    dispatches, uploads = zip(*profile(run, tmp_path)[-7:], strict=True)
    # Five as ever, and two that reshape x and g.
    assert (sorted(dispatches)[3], sorted(uploads)[3]) == (8, 1)


def test_a_failure_that_is_reported_late_is_survived(monkeypatch):
    """XLA runs ahead, so the error of a program may come only when its result is read."""
    calls, direction = itertools.count(), jax_programs.direction

    def refuse(d):
        raise MemoryError("RESOURCE_EXHAUSTED: Out of memory")

    @jax.jit
    def failing_later(d):
        busy = jax.lax.fori_loop(0, 60, lambda _, a: jnp.tanh(a @ a), jnp.ones((200, 200)))
        return jax.pure_callback(refuse, d, d * busy[0, 0])

    def sometimes(*arguments):
        d = direction(*arguments)
        return failing_later(d) if next(calls) == 4 else d

    monkeypatch.setattr(jax_programs, "direction", sometimes)
    problem = problems.get("rosenbrock", 10, xp="jax")
    result = minimize(jax.jit(problem.__call__), problem.x0, jac=True, kernels="portable")
    assert result.success
    assert "Memory was short" in result.message


def test_the_first_dense_matrix_is_made_by_one_program(monkeypatch):
    eye, traced = jnp.eye, []

    def watched(*arguments, **keywords):
        traced.append(isinstance(found := eye(*arguments, **keywords), jax.core.Tracer))
        return found

    monkeypatch.setattr(jnp, "eye", watched)
    assert minimize(lambda x: x @ x, jnp.ones(3), kernels="portable", memory="full").success
    assert traced == [True]
