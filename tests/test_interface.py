import inspect
import pickle
import time

import numpy as np
import pytest

import scalcg_xp
from scalcg_xp import Status, minimize, plot_history
from tests.objectives import Logged, cosh_sum, quadratic

ZEROS = np.zeros(5)


@pytest.mark.parametrize(
    ("keywords", "kind", "message"),
    [
        ({"method": "scalgc"}, ValueError, "Did you mean 'scalcg'"),
        ({"theta": "spectrl"}, ValueError, "Did you mean 'spectral'"),
        ({"restart": 3}, ValueError, "Choose from: powell"),
        ({"line_search": "armijo"}, ValueError, "Choose from: wolfe"),
        ({"first_step": 1.0}, ValueError, "Choose from: same-length"),
        ({"kernels": "cuda"}, ValueError, "Choose from: auto, portable, fused"),
        ({"xp": "numpi"}, ValueError, "Did you mean 'numpy'"),
        ({"xp": 3}, TypeError, "array module"),
        ({"dtype": "float16"}, TypeError, "pass dtype='float32'"),
        ({"dtype": int}, TypeError, "pass dtype='float32'"),
        ({"memory": -1}, ValueError, "memory must be zero or more"),
        ({"memory": 2.5}, ValueError, "whole number"),
        ({"memory": "lots"}, ValueError, "'auto' or a number of pairs"),
        ({"memory": 5, "method": "scalcg"}, ValueError, "method='scalcg' keeps at most"),
        ({"theta": "diagonal", "restart": "angle"}, ValueError, "restart='angle'"),
        ({"precond": abs, "method": "scg"}, ValueError, "precond needs the memory"),
        ({"precond": abs, "theta": "one"}, ValueError, "takes the place of theta"),
        ({"c1": 0.5, "c2": 0.1}, ValueError, "c1 <= c2"),
        ({"gtol": -1}, ValueError, "gtol must be zero or more"),
        ({"ftol": np.nan}, ValueError, "ftol must be zero or more"),
        ({"gtol": "1e-6"}, TypeError, "gtol must be a number"),
        ({"maxiter": 2.5}, ValueError, "whole number"),
        ({"maxfev": 0}, ValueError, "1 or more"),
        ({"max_iter": 5}, TypeError, "Did you mean 'maxiter'"),
        ({"disp": True}, TypeError, "options="),
        ({"options": {"gtoll": 1}}, ValueError, "Did you mean 'gtol'"),
        ({"options": {"maxfun": 5}, "maxfev": 6}, ValueError, "given twice"),
        ({"options": 5}, TypeError, "must be a dict"),
        ({"callback": 5}, TypeError, "callback must be a function"),
        ({"jac": ZEROS}, TypeError, "jac must be True"),
        ({"fun": 5}, TypeError, "fun must be a function"),
        ({"comm": 5}, TypeError, "mpi4py communicator"),
        ({"x_scale": [1, 2]}, ValueError, r"shape \(2,\).*\(5,\)"),
        ({"x_scale": 0}, ValueError, "positive and finite"),
        ({"x0": [1, np.nan]}, ValueError, "x0 holds NaN"),
        ({"x0": [1e300], "dtype": "float32"}, ValueError, "as float32"),
        ({"x0": [[1], [2, 3]]}, TypeError, "rectangular"),
        ({"x0": "abc"}, TypeError, "array of numbers"),
        ({"x0": None}, TypeError, "array of numbers"),
        ({"x0": [1j], "dtype": "float64"}, TypeError, "x0 is complex"),
    ],
)
def test_bad_input_is_named_before_any_evaluation(keywords, kind, message):
    with pytest.raises(kind, match=message):
        minimize(**{"fun": lambda x: pytest.fail("it was called"), "x0": ZEROS} | keywords)


def test_the_result():
    result = minimize(quadratic, ZEROS, jac=True)
    assert set(result) == {
        *("x", "fun", "jac", "nit", "nfev", "njev", "nrestart", "status", "success", "message"),
        *("backend", "history", "state", "npairs", "precond", "aux"),
    }
    assert "status: CONVERGED (0)" in repr(result)
    assert "backend: numpy on cpu, portable kernels" in repr(result)
    assert result.get("hess_inv") is None
    copy = pickle.loads(pickle.dumps(result))
    assert (copy.fun, copy.backend.kernels, copy.state.nit) == (result.fun, "portable", result.nit)


def test_maxtime(solve):
    def slow(x):
        time.sleep(0.02)
        return cosh_sum(x)

    objective = Logged(slow)
    result = solve(objective, ZEROS + 2, maxtime=0.05)
    assert result.status is Status.MAXTIME
    assert result.nfev <= 5
    objective.assert_honest(result)


def test_history_progress_and_plot(solve, capsys, tmp_path):
    result = solve(cosh_sum, ZEROS + 2, history=True, progress=True)
    history = result.history
    assert "max|g|" in capsys.readouterr().err
    assert history["nit"].tolist() == list(range(result.nit + 1))
    assert history["fun"][[0, -1]].tolist() == [cosh_sum(ZEROS + 2)[0], result.fun]
    assert history["gmax"][-1] == np.abs(result.jac).max()
    figure = plot_history(result, tmp_path / "run.png")
    np.testing.assert_array_equal(figure.axes[1].lines[0].get_ydata(), history["gmax"])
    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")


def test_plotting_needs_a_history():
    with pytest.raises(ValueError, match="history=True"):
        plot_history(minimize(quadratic, ZEROS, jac=True))
    at_the_minimum = minimize(quadratic, ZEROS + 1, jac=True, history=True)
    assert len(plot_history(at_the_minimum).axes) == 2


def test_the_public_names():
    public = {name for name in vars(scalcg_xp) if not name.startswith("_")} - {"optim", "ase"}
    assert public == set(scalcg_xp.__all__)
    assert public == {
        *("minimize", "get_backend", "problems", "check_gradient", "scipy_method"),
        *("State", "Status", "plot_history", "Bounds"),
    }


def test_the_signature_is_there_for_help_and_for_mistakes():
    signature = inspect.signature(minimize)
    assert signature.parameters["checkpoint_every"].default == 60
    assert signature.parameters["gtol"].kind is inspect.Parameter.KEYWORD_ONLY
    assert all(name in minimize.__doc__ for name in signature.parameters)
    with pytest.raises(TypeError, match=r"^minimize\(\) missing.*'x0'"):
        minimize(quadratic)
