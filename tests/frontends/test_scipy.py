"""Calls written for SciPy."""

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import rosen, rosen_der, rosen_hess

from scalcg_xp import Status, minimize, scipy_method

X0 = [1.3, 0.7, 0.8, 1.9, 1.2]


def through_scipy(*args, **keywords):
    return scipy.optimize.minimize(*args, method=scipy_method, **keywords)


@pytest.fixture(params=[minimize, through_scipy], ids=["direct", "scipy_method"])
def entry(request):
    return request.param


@pytest.mark.parametrize("jac", [rosen_der, None, False, "2-point", "3-point"])
def test_the_tutorial_problem(entry, jac):
    result = entry(rosen, X0, jac=jac)
    assert result.success
    assert result["x"] is result.x
    assert_allclose(result.x, scipy.optimize.minimize(rosen, X0, jac=rosen_der).x, atol=1e-4)
    assert {"fun", "jac", "nit", "nfev", "njev", "status", "message"} <= set(result.keys())
    assert result.status == 0


@pytest.mark.parametrize("args", [(3.0,), 3.0])
def test_args(entry, args):
    assert_allclose(entry(lambda x, c: (x[0] - c) ** 2, 0, args).x, [3])
    result = entry(lambda x, c: ((x[0] - c) ** 2, [2 * (x[0] - c)]), 0, args, jac=True)
    assert_allclose(result.x, [3])


def test_tol_and_options(entry):
    def gmax(**keywords):
        return np.abs(entry(rosen, X0, jac=rosen_der, **keywords).jac).max()

    assert 1e-6 < gmax(tol=0.1) <= 0.1
    assert gmax(tol=0.1, options={"gtol": 1e-11}) <= 1e-11
    assert entry(rosen, X0, options={"maxiter": 3}).nit == 3
    result = entry(rosen, X0, options={"maxfun": 50, "maxcor": 20, "maxls": 30, "eps": 1e-8})
    assert result.status is Status.MAXFEV
    assert 30 < result.nfev <= 50


def test_disp_and_return_all(entry, capsys):
    result = entry(rosen, X0, jac=rosen_der, options={"disp": True, "return_all": True, "norm": 2})
    assert result.message in capsys.readouterr().out
    assert len(result.allvecs) == result.nit + 1
    assert_allclose([result.allvecs[0], result.allvecs[-1]], [X0, result.x])


def test_both_callback_forms(entry):
    points, results = [], []

    def callback(intermediate_result):
        results.append(intermediate_result)
        if len(results) == 4:
            raise StopIteration

    assert entry(rosen, X0, jac=rosen_der, callback=points.append).nit == len(points)
    assert entry(rosen, X0, jac=rosen_der, callback=callback).status is Status.CALLBACK
    assert_allclose([result.x for result in results], points[:4])
    assert isinstance(results[0], scipy.optimize.OptimizeResult) == (entry is through_scipy)
    assert all(r.estimated or r.fun == rosen(r.x) for r in results)


def test_hessians_are_noted_unless_a_library_may_have_passed_them():
    with pytest.warns(RuntimeWarning, match="hess has no effect"):
        assert minimize(rosen, X0, hess=rosen_hess, bounds=None, constraints=()).success
    assert through_scipy(rosen, X0, hess=rosen_hess, hessp=rosen_hess).success


def test_loose_spellings(entry):
    assert entry(rosen, X0, constraints={}, options={"maxiter": 3.1, "maxfun": 1e3 + 0.5}).nit == 3


def test_every_success_has_status_0_through_scipy():
    result = through_scipy(lambda x: rosen(x) + 1, X0, jac=rosen_der, options={"ftol": 1e-3})
    assert (result.success, result.status) == (True, 0)
    assert "ftol" in result.message


@pytest.mark.parametrize("method", ["CG", "L-BFGS-B", "bfgs"])
def test_scipys_method_names_say_what_to_use(method):
    with pytest.raises(ValueError, match=r"is SciPy's.*scalcg\+"):
        minimize(rosen, X0, method=method)


def test_method_names_ignore_case():
    upper, lower = (minimize(rosen, X0, (), name, rosen_der) for name in ("SCALCG", "scalcg"))
    assert upper.nfev == lower.nfev != minimize(rosen, X0, (), None, rosen_der).nfev


def test_scipy_method_takes_our_keywords_and_tolerates_unknown_ones():
    options = {"method": "scalcg", "history": True, "from_the_future": 1}
    result = through_scipy(rosen, X0, jac=rosen_der, options=options)
    assert isinstance(result, scipy.optimize.OptimizeResult)
    direct = minimize(rosen, X0, (), "scalcg", rosen_der, history=True)
    assert_array_equal(result.history["nfev"], direct.history["nfev"])
    assert "Converged" in repr(result)
    with pytest.warns(scipy.optimize.OptimizeWarning, match="Did you mean 'maxiter'"):
        through_scipy(rosen, X0, options={"max_iter": 1})


def test_basinhopping():
    def wavy(x):
        return np.cos(14.5 * x[0] - 0.3) + (x[0] + 0.2) * x[0]

    result = scipy.optimize.basinhopping(
        wavy, [1.0], niter=60, minimizer_kwargs={"method": scipy_method}, rng=1
    )
    grid = np.linspace(-2, 2, 400_001)
    assert result.fun == pytest.approx(wavy([grid]).min(), abs=1e-7)


@pytest.mark.parametrize("limit", ["maxiter", "maxfun"])
def test_a_limit_has_the_words_by_which_clients_know_that_of_lbfgsb(limit):
    keywords = {"jac": rosen_der, "options": {limit: 4}}
    theirs = scipy.optimize.minimize(rosen, X0, method="L-BFGS-B", **keywords)
    assert theirs.message[-13:] in through_scipy(rosen, X0, **keywords).message
    assert "LIMIT" not in through_scipy(rosen, X0, jac=rosen_der).message
