"""Small problems on grids, for any library."""

import numpy as np

from scalcg_xp._basics.arrays import to_host


def laplacian(a, fixed=(True, True)):
    """Along the first axes, whose edges are held at zero or free."""
    total = np.zeros_like(a)
    for axis, is_fixed in enumerate(fixed):
        ends = {"prepend": a.dtype.type(0), "append": a.dtype.type(0)}
        jumps = np.diff(a, axis=axis, **ends if is_fixed else {})
        total -= np.diff(jumps, axis=axis, **{} if is_fixed else ends)
    return total


def membrane(shape, axes=2, seed=0, project=lambda g: g, dtype="float64"):
    """A membrane under a random load, on a bed of springs that stiffen."""
    random = np.random.default_rng(seed)
    load = (0.02 * (1 + random.normal(size=shape))).astype(dtype)
    if load.dtype.kind == "c":
        load *= np.exp(1j * random.normal(size=shape))

    def objective(x):
        u = x.reshape(shape)
        tension, squares = laplacian(u, (True,) * axes), abs(u) ** 2
        f = np.vdot(u, tension / 2 - load).real + 1e-5 * np.sum(squares**2)
        return f, project(tension - load + 4e-5 * squares * u).reshape(x.shape)

    return objective, np.zeros(shape, dtype)


def on_site(site, objective):
    def there(x):
        f, g = objective(to_host(x))
        return float(f), site.array(g, str(g.dtype))

    return there
