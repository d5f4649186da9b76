import csv
import math
import tracemalloc
from pathlib import Path

import array_api_strict
import numpy as np
import pytest

from scalcg_xp import minimize, problems
from scalcg_xp._basics.arrays import to_host
from tests.sites import Site

# Computed independently from the published formulas. A blank: there are several minima.
with (Path(__file__).parent / "check_values.csv").open() as file:
    CHECK_VALUES = list(csv.DictReader(file))


def probe(problem):
    return problem.x0 + 0.1 * np.sin(np.arange(1, problem.n + 1))


def test_the_collections():
    assert problems.names("andrei") == [row["name"] for row in CHECK_VALUES]
    assert (len(problems.names("minpack2")), len(problems.names())) == (6, 56)


@pytest.mark.parametrize("row", CHECK_VALUES, ids=lambda row: row["name"])
def test_check_values(row):
    large, small = (problems.get(row["name"], n) for n in (1000, 12))
    assert large(large.x0)[0] == pytest.approx(float(row["f_start_n1000"]), rel=1e-10)
    assert small(probe(small))[0] == pytest.approx(float(row["f_probe_n12"]), rel=1e-10)
    result = minimize(large, large.x0, jac=True, maxfev=5000)
    assert result.success
    if row["f_reached_n1000"]:
        assert result.fun == pytest.approx(float(row["f_reached_n1000"]), rel=1e-8, abs=1e-6)


@pytest.mark.parametrize(
    ("name", "n", "at_start", "at_probe"),
    [
        ("torsion", 12, -0.34375, -0.206133154243),
        ("bearing", 12, 6.84973325767, 7.23999183664),
        ("design", 12, 0.0162576163511, 0.128654643147),
        ("combustion", 12, -0.0647597832115, 0.0593451099641),
        ("ginzburg-landau", 10, 1.28457396547e-4, 33.5920044736),
        ("lennard-jones", 39, -27.64814108, -24.6246960739),
    ],
)
def test_minpack2_values(name, n, at_start, at_probe):
    problem = problems.get(name, n)
    assert problem(problem.x0)[0] == pytest.approx(at_start, rel=1e-9)
    assert problem(probe(problem))[0] == pytest.approx(at_probe, rel=1e-10)


@pytest.mark.parametrize(
    ("name", "n", "f", "gradient_norm"),
    [
        ("torsion", 10_000, -0.3333006568, 0.2773874082),
        ("bearing", 10_000, 20.66645952, 2.637155432),
        ("design", 10_000, 0.04823420296, 0.1622318760),
        ("combustion", 10_000, -0.05700115283, 0.08504211081),
        ("lennard-jones", 3000, -4442.348722, 83.95861948),
    ],
)
def test_minpack2_at_the_papers_sizes(name, n, f, gradient_norm):
    problem = problems.get(name)
    value, gradient = problem(problem.x0)
    assert problem.n == n
    assert [value, np.linalg.norm(gradient)] == pytest.approx([f, gradient_norm], rel=1e-9)


@pytest.mark.parametrize("name", problems.names())
def test_gradient_against_differences(name):
    problem = problems.get(name, 12)
    z, h = probe(problem), 1e-3 if name == "hiebert" else 1e-6
    differences = [(problem(z + h * e)[0] - problem(z - h * e)[0]) / (2 * h) for e in np.eye(12)]
    gradient = problem(z)[1]
    np.testing.assert_allclose(gradient, differences, atol=1e-6 * np.abs(gradient).max())


@pytest.mark.parametrize("name", ["torsion", "bearing", "combustion"])
def test_a_grid_in_strips_equals_the_grid_in_one_piece(name):
    strips, whole = (problems.get(name, 400 * 401, xp=xp) for xp in ("numpy", "array_api_strict"))
    f, g = strips._function.definition(probe(strips))
    whole_f, whole_g = whole(array_api_strict.asarray(probe(strips)))
    assert f == pytest.approx(float(whole_f), rel=1e-13)
    np.testing.assert_array_equal(g, to_host(whole_g))


def test_four_atoms_form_a_tetrahedron():
    problem = problems.get("lennard-jones", 12)
    assert minimize(problem, probe(problem), jac=True).fun == pytest.approx(-6)


def test_every_problem_on_every_backend(site):
    dtype = site.dtypes[-1]
    for name in problems.names():
        host, there = problems.get(name, 12), site.problem(name, 12, dtype)
        x = site.array(probe(host), dtype)
        (f, g), (host_f, host_g) = there(x), host(probe(host))
        assert f.dtype == g.dtype == there.x0.dtype == x.dtype, name
        assert float(f) == pytest.approx(host_f, rel=1e-4), name
        np.testing.assert_allclose(to_host(g), host_g, atol=1e-4 * abs(host_g).max(), err_msg=name)
        np.testing.assert_array_equal(to_host(x), probe(host).astype(dtype))


@pytest.fixture
def host_reads(monkeypatch):
    """Every way out of a strict array that its devices do not forbid by themselves."""
    reads, kind = [], type(array_api_strict.asarray(0))
    for name in ("__float__", "__int__", "__bool__", "__index__", "__complex__", "__dlpack__"):

        def counted(array, *args, _original=getattr(kind, name), **kwargs):  # noqa: B008
            reads.append(array.size)
            return _original(array, *args, **kwargs)

        monkeypatch.setattr(kind, name, counted)
    return reads


DEVICE1 = Site("array_api_strict", "portable", "device1")


@pytest.mark.parametrize("name", problems.names())
def test_no_problem_reads_the_device(name, host_reads):
    problem = DEVICE1.problem(name, 12)
    f, g = problem(problem.x0)
    assert f.device == g.device == DEVICE1.device
    assert host_reads == []
    assert math.isfinite(float(f))
    assert host_reads == [1]


@pytest.mark.parametrize("method", ["scalcg+", "scalcg"])
def test_a_solve_reads_the_device_once_per_evaluation(method, host_reads):
    problem = DEVICE1.problem("rosenbrock", 100)
    result = DEVICE1.minimize(
        problem, problem.x0, method=method, history=True, progress=True, callback=lambda x: None
    )
    assert result.success
    renewals = (result.nrestart - 1) // 10 if method == "scalcg+" else 0
    # Once to see that x0 is finite, and once for the sums of the first gradient.
    usual = result.nfev + renewals + 1 + (method == "scalcg+")
    # Each review screens for a diagonal, and may try a fit.
    assert usual <= len(host_reads) <= usual + 2 * math.log2(result.nit) * (method == "scalcg+")
    assert max(host_reads) <= 16 + result.npairs * (4 + result.npairs * bool(renewals))


def test_lennard_jones_memory_does_not_grow_with_the_square():
    peaks = []
    for atoms in (1000, 3000):
        problem = problems.get("lennard-jones", 3 * atoms)
        tracemalloc.start()
        problem(problem.x0)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]


@pytest.mark.parametrize(
    ("name", "n", "message"),
    [
        ("torsoin", 100, "Did you mean 'torsion'"),
        ("torsion", 10_007, "try 10000"),
        ("rosenbrock", 11, "multiple of 2.*try 10"),
        ("lennard-jones", 1000, "multiple of 3"),
        ("bdqrtic", 3, "at least 5"),
        ("eg2", 2.5, "whole number"),
        ("eg2", 0, "positive"),
    ],
)
def test_bad_requests(name, n, message):
    with pytest.raises(ValueError, match=message):
        problems.get(name, n)
