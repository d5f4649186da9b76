"""What a grid problem's loop or kernel must do, against its Array API definition."""

import numpy as np

from scalcg_xp import problems
from scalcg_xp._basics.arrays import to_host

GRIDS = [*problems.names("minpack2")[:4], *problems.names("bounded")]


def rough_point(n):
    """Its slopes lie on all three pieces of the design problem's psi, also along the border."""
    random = np.random.default_rng(n)
    return random.normal(size=n) * random.choice([0.02, 0.08, 0.3], n) / n**0.5


def check_against_the_definition(site, name, n, dtype):
    problem, definition = site.problem(name, n, dtype), problems.get(name, n, xp="array_api_strict")
    tolerance = 100 * np.finfo(dtype).eps
    for point in (rough_point(n).astype(dtype), to_host(problem.x0)):
        x = site.array(point, dtype)
        f, g = problem(x)
        true_f, true_g = map(to_host, definition(definition._xp.asarray(point.astype(float))))
        assert (f.shape, f.dtype, g.shape, g.dtype) == ((), x.dtype, x.shape, x.dtype)
        np.testing.assert_allclose(float(f), true_f, rtol=tolerance)
        np.testing.assert_allclose(to_host(g), true_g, rtol=0, atol=tolerance * abs(true_g).max())
        np.testing.assert_array_equal(to_host(x), point)


def check_that_nan_and_inf_show(site, name, n):
    problem = site.problem(name, n)
    for poison in (np.nan, np.inf):
        point = rough_point(n)
        point[n // 2] = poison
        f, g = problem(site.array(point))
        assert not np.isfinite(float(f))
        assert not np.isfinite(to_host(g)[n // 2])
