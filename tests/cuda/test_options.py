"""Every option and every metric on CuPy, against the answer of the same call on NumPy."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

from scalcg_xp import Bounds, check_gradient, minimize
from scalcg_xp._algorithm import METHODS
from tests import simulator
from tests.cuda.watching import on_device, places, slow_to_compile
from tests.released.runs_7dce5a7 import badly_scaled, edges_of, network
from tests.released.runs_99829ab import SHAPE, TREE, layer, sheet, torus


def complex_sheet(z):
    (f, g), (other_f, other_g) = sheet(z.real), sheet(-z.imag)
    return f + other_f, g - 1j * other_g


def mesh_and_level(p):
    f, g = network(p["field"])
    return f + np.sum(np.cosh(p["level"] - 1)), {"field": g, "level": np.sinh(p["level"] - 1)}


def bowl(x):
    weights = np.linspace(1, 30, x.size)
    return weights @ np.cosh(x - 1), weights * np.sinh(x - 1)


SHEET, BOWL = (sheet, np.zeros(SHAPE)), (bowl, np.zeros(12))
# Each has an objective, x0, keywords, and the metric that the run must end in.
CASES = {
    "identity": (*SHEET, {"precond": "identity"}, "identity"),
    "fitted diagonal": (badly_scaled, np.zeros(60), {}, "diagonal"),
    "grid": (*SHEET, {}, "grid"),
    "grid with a kept sum": (torus, np.zeros(SHAPE), {}, "grid"),
    "grid with bounds": (*SHEET, {"bounds": Bounds(-1, np.full(SHAPE, 1.5))}, "grid"),
    "grid with x_scale and max_step": (*SHEET, {"x_scale": 3.0, "max_step": 0.5}, "grid"),
    "complex grid": (complex_sheet, np.zeros(SHAPE, complex), {}, "grid"),
    "kronecker on a tree": (layer, TREE, {"precond": "kronecker"}, "kronecker"),
    "graph": (network, np.zeros(700), {"graph": edges_of(700)}, "graph"),
    "graph with bounds": (
        network,
        np.zeros((310, 2)),
        {"graph": edges_of(310), "bounds": Bounds(upper=20)},
        "graph",
    ),
    "graph on a tree": (
        mesh_and_level,
        {"field": np.zeros((60, 5)), "level": np.zeros(2)},
        {"graph": {"field": edges_of(60)}},
        "graph",
    ),
    "caller": (*BOWL, {"precond": lambda v: v / 9}, "caller"),
    "full": (*BOWL, {"memory": "full"}, "full"),
    "no pairs": (*BOWL, {"memory": 0}, "diagonal"),
    **{name: (*BOWL, {"method": name}, "identity") for name in METHODS if name != "scalcg+"},
}


def mapped(function, x):
    return {key: function(x[key]) for key in x} if isinstance(x, dict) else function(x)


def entries(x):
    return np.concatenate([np.ravel(a) for a in (x.values() if isinstance(x, dict) else [x])])


def solved(name, dtype, there, back, **more):
    """The objective always computes on the host and in float64, so only the solver differs."""
    function, x0, keywords, _ = CASES[name]

    def narrowed(a):
        return there(a.astype(np.result_type(dtype, 1j) if np.iscomplexobj(a) else dtype))

    def objective(x):
        f, g = function(mapped(lambda a: back(a) + np.float64(0), x))
        return float(f), mapped(narrowed, g)

    result = minimize(objective, mapped(narrowed, x0), jac=True, **keywords | more)
    return result, entries(mapped(back, result.x))


def assert_numpys_answer(name, dtype, result, x):
    expected, expected_x = solved(name, dtype, np.asarray, np.asarray)
    assert (result.success, expected.success) == (True, True), result.message
    assert result.precond == expected.precond == CASES[name][3]
    assert x.dtype == expected_x.dtype
    tolerance = 1e-3 if dtype == "float64" else 2e-2
    assert_allclose(x, expected_x, rtol=0, atol=tolerance * abs(expected_x).max())
    assert result.fun == pytest.approx(
        expected.fun, rel=1e-8 if dtype == "float64" else 1e-4, abs=1e-5
    )
    assert result.nfev < 1.5 * expected.nfev + 20


@pytest.mark.parametrize(
    ("kernels", "dtype"), [("fused", "float64"), ("fused", "float32"), ("portable", "float64")]
)
@pytest.mark.parametrize("name", CASES)
def test_it_gives_numpys_answer(cupy, name, kernels, dtype):
    with simulator.recording() as events:
        result, x = solved(name, dtype, cupy.asarray, cupy.asnumpy, kernels=kernels)
    assert (result.backend.library, result.backend.kernels) == ("cupy", kernels)
    assert not slow_to_compile(events)
    assert_numpys_answer(name, dtype, result, x)


METRICS = "fitted diagonal", "grid with bounds", "kronecker on a tree", "graph", "caller", "full"


@pytest.mark.parametrize("name", METRICS)
def test_a_checkpoint_moves_between_the_device_and_the_host(cupy, name, tmp_path):
    path, places = tmp_path / "run.npz", [(cupy.asarray, cupy.asnumpy), (np.asarray, np.asarray)]
    for leg, maxiter in enumerate((5, 9, None)):
        result, x = solved(name, "float64", *places[leg % 2], maxiter=maxiter, checkpoint=path)
        assert maxiter in (result.nit, None)
    assert_numpys_answer(name, "float64", result, x)


@pytest.mark.parametrize("name", METRICS)
def test_all_work_is_on_the_device_of_x_and_on_the_current_stream(cupy, events, name):
    with cupy.cuda.Device(1):
        stream = cupy.cuda.Stream(non_blocking=True)
        stream.use()

    def there(a):
        with cupy.cuda.Device(1):
            return cupy.asarray(a)

    try:
        result, x = solved(name, "float64", there, cupy.asnumpy)
    finally:
        with cupy.cuda.Device(1):
            cupy.cuda.Stream.null.use()
    assert places(events) == {(1, stream.ptr)}
    assert cupy.cuda.Device().id == 0
    assert_numpys_answer(name, "float64", result, x)


def test_observers_aux_and_differences(cupy):
    def with_aux(x):
        f, g = on_device(cupy, bowl)(x)
        return (f, 2 * x), g

    seen, x0 = [], cupy.zeros(12)
    result = minimize(with_aux, x0, jac=True, has_aux=True, history=True, callback=seen.append)
    assert_allclose([result.x.get(), result.aux.get() / 2, seen[-1].get()], 1, atol=1e-6)
    assert len(result.history["fun"]) == len(seen) + 1
    assert_allclose(minimize(lambda x: bowl(x.get())[0], x0).x.get(), 1, atol=1e-4)
    assert check_gradient(on_device(cupy, bowl), x0 + 2)


@pytest.mark.parametrize("form", ["two arrays", "a list of edges", "coo", "csr"])
def test_a_graph_may_be_on_the_device(cupy, form):
    from cupyx.scipy import sparse

    edges = edges_of(30)
    matrix = scipy.sparse.coo_matrix((np.ones(edges.shape[1]), tuple(edges)), (30, 30))
    graph = {
        "two arrays": lambda: tuple(cupy.asarray(edges)),
        "a list of edges": lambda: [list(edge) for edge in cupy.asarray(edges.T)],
        "coo": lambda: sparse.coo_matrix(matrix),
        "csr": lambda: sparse.csr_matrix(matrix.tocsr()),
    }[form]()
    found, expected = (
        minimize(on_device(cupy, network), cupy.zeros(30), jac=True, graph=each)
        for each in (graph, edges)
    )
    assert found.precond == "graph"
    assert_allclose(found.x.get(), expected.x.get(), rtol=0)


@pytest.mark.parametrize("shape", [(3,), (2, 3)])
def test_lists_of_device_arrays_stand_for_arrays(cupy, shape):
    def objective(x):
        g = [list(row) if row.ndim else row for row in 2 * (x - 1)]
        if x.ndim == 1:
            g[0] = float(g[0])
        return [cupy.sum((x - 1) ** 2)], g

    one = cupy.ones(())
    options = {"bounds": Bounds(upper=[one / 2, None, 9]), "x_scale": [one, 2 * one, 3]}
    result = minimize(objective, cupy.zeros(shape), jac=True, **options)
    assert_allclose(result.x.get(), np.broadcast_to([0.5, 1, 1], shape), atol=1e-6)


def test_a_wrong_gradient_from_the_device_gets_a_clear_error(cupy):
    x0 = cupy.ones(3)
    for gradient, error in (
        (lambda x: list(1j * x), "complex, but x is real"),
        (lambda x: [x[0], x], "must be an array of numbers like x"),
        (lambda x: list(x)[1:], r"has shape \(2,\)"),
    ):
        with pytest.raises((TypeError, ValueError), match=error):
            minimize(lambda x: 0.0, x0, jac=gradient)
    with pytest.raises(TypeError, match="gradient is a cupy array"):
        minimize(lambda x: (0.0, x0), np.ones(3), jac=True)
