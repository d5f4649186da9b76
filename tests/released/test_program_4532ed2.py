"""A program written against release 4532ed2. Add to it, but never take away or loosen."""

import inspect
import json

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

from scalcg_xp import (
    State,
    Status,
    check_gradient,
    get_backend,
    minimize,
    plot_history,
    problems,
    scipy_method,
)
from tests.objectives import quadratic, run_python

X0 = np.zeros(5)
METHODS = [
    *("scalcg+", "scalcg", "scg", "polak-ribiere", "fletcher-reeves", "hestenes-stiefel"),
    *("perry", "hager-zhang"),
]
PARTS = {
    "theta": ["spectral", "anticipative", "capped-spectral", "one"],
    "restart": ["powell", "eager-powell", "angle", "never"],
    "line_search": ["wolfe", "approximate-wolfe", "sliding"],
    "first_step": ["same-length", "unit-at-restart"],
}
SCIPY_OPTIONS = {
    **{"gtol": 1e-7, "ftol": 0, "maxiter": 99, "maxfun": 999, "c1": 1e-4, "c2": 0.5, "norm": 2},
    **{"disp": False, "return_all": True, "maxcor": 7, "maxls": 20, "iprint": -1, "eps": 1e-8},
    **{"finite_diff_rel_step": None, "workers": None, "xrtol": 0, "hess_inv0": None},
}


def test_every_keyword_and_result_field(tmp_path):
    seen = []
    keywords = {
        **{"xp": "numpy", "device": "cpu", "dtype": "float64", "kernels": "portable"},
        **{"theta": "spectral", "restart": "powell", "line_search": "wolfe", "c1": 1e-4, "c2": 0.9},
        **{"first_step": "same-length", "gtol": 1e-7, "grtol": 1e-12, "ftol": 0, "tol": 1e-3},
        **{"maxiter": 99, "maxfev": 999, "maxtime": 99, "progress": True, "history": True},
        **{"x_scale": 2.0, "state": None, "checkpoint": tmp_path / "a.npz", "checkpoint_every": 9},
        **{"comm": None, "options": {"disp": True}},
        "callback": lambda intermediate_result: seen.append(dict(intermediate_result)),
    }
    unused = {"bounds": None, "constraints": (), "hess": None, "hessp": None}
    res = minimize(lambda x, c: quadratic(x - c), X0, (1,), "scalcg+", True, **keywords, **unused)
    assert_allclose(res.x, 2, atol=1e-7)
    assert list(inspect.signature(minimize).parameters)[:5] == "fun x0 args method jac".split()  # noqa: SIM905
    assert set(keywords) <= set(inspect.signature(minimize).parameters)
    for name in ("x", "fun", "jac", "nit", "nfev", "njev", "nrestart", "message", "history"):
        assert res[name] is getattr(res, name) is dict(res)[name] is not None
    assert (res.status, res.success) == (Status.CONVERGED, True)
    backend = res.backend
    assert (backend.library, backend.device, backend.kernels) == ("numpy", "cpu", "portable")
    assert set(res.history) >= {"nit", "nfev", "fun", "gmax", "estimated", "time"}
    assert set(seen[0]) >= {"x", "fun", "gmax", "nit", "nfev", "estimated"}
    assert len({res, res}) == 1
    res.note = "mine"
    assert res["note"] == "mine"
    res.state.save(path=tmp_path / "b.npz")
    state = State.load(path=tmp_path / "b.npz")
    assert (state.nit, state.nfev) == (res.nit, res.nfev)
    assert plot_history(result=res, path=tmp_path / "a.png").axes


@pytest.mark.parametrize("method", METHODS)
def test_every_method_with_every_part_and_scipys_options(method):
    choices = [{part: value} for part, values in PARTS.items() for value in values]
    for keywords in [*choices, {"options": SCIPY_OPTIONS}, {"options": {"maxcor": 0}}]:
        res = minimize(fun=quadratic, x0=X0, args=(), method=method, jac=True, **keywords)
        assert res.success, keywords
        assert_allclose(res.x, 1, atol=1e-6)


@pytest.mark.parametrize("jac", [None, False, "2-point", "3-point", "cs"])
def test_scipy_method(jac):
    options = SCIPY_OPTIONS | {"method": "scalcg+", "gtol": 1e-5}
    for res in (
        scipy.optimize.minimize(lambda x: quadratic(x)[0], X0, (), scipy_method, options=options),
        scipy_method(fun=lambda x: quadratic(x)[0], x0=X0, args=(), jac=jac),
    ):
        assert isinstance(res, scipy.optimize.OptimizeResult)
        assert (res.success, res.status) == (True, 0)


def test_the_other_names():
    assert [(status.value, status.name) for status in Status][:10] == [
        *enumerate(("CONVERGED", "FTOL", "MAXITER", "MAXFEV", "MAXTIME", "CALLBACK", "STALLED")),
        *enumerate(("NOT_FINITE", "UNBOUNDED", "BAD_GRADIENT"), start=7),
    ]
    assert get_backend(xp="numpy") is get_backend(np)
    check = check_gradient(fun=quadratic, x=X0, args=(), jac=True, directions=2, seed=1)
    assert (bool(check), check.ok, check.error < 1e-6) == (True, True, True)
    assert str(check) == check.message
    assert problems.names(collection="minpack2") == [
        *("torsion", "bearing", "design", "combustion", "ginzburg-landau", "lennard-jones")
    ]
    assert len(problems.names("andrei")) == 50
    assert problems.names() == problems.names("minpack2") + problems.names("andrei")
    p = problems.get(name="torsion", n=100, xp="numpy", dtype="float64", device=None)
    assert (p.name, p.n, p(p.x0)[0]) == ("torsion", 100, pytest.approx(-0.3305785124))


def test_every_command_and_flag(tmp_path):
    def command(words, **options):
        return run_python("-m", "scalcg_xp", *words.split(), cwd=tmp_path, **options)

    report = command(
        "solve torsion --n 1e2 --method scalcg --theta spectral --backend numpy --dtype float64 "
        "--kernels portable --gtol 1e-7 --maxiter 99 --maxfev 999 --maxtime 99 "
        "--checkpoint a.npz --plot a.png --json"
    )
    report = json.loads(report.stdout)
    assert set(report) >= {
        *("problem", "n", "method", "success", "status", "fun", "gmax", "nit", "nfev"),
        *("nrestart", "message", "backend", "seconds"),
    }
    assert (report["status"], report["fun"]) == ("CONVERGED", pytest.approx(-0.4277449739))
    assert {path.name for path in tmp_path.iterdir()} == {"a.npz", "a.png"}
    assert set(command("list").stdout.split()) >= set(problems.names())
    assert "numpy" in command("info").stdout
    assert "FAILED" not in command("selftest --backend numpy").stdout
    assert command("solve torsion --maxiter 1", check=False).returncode == 1
    assert command("solve nothing", check=False).returncode == 2
