"""The problems by name."""

from collections.abc import Callable
from numbers import Real
from types import ModuleType
from typing import Any

from scalcg_xp._basics.arrays import device_scope, dtype_name, floating_dtype
from scalcg_xp._basics.backend import choose_backend
from scalcg_xp._basics.bounds import Bounds
from scalcg_xp._basics.errors import unknown_name
from scalcg_xp.problems import _coupled, _cute, _grids, _physics, _separable
from scalcg_xp.problems._problem import Definition, Problem, Spec

_APPLICATIONS: dict[str, Definition] = {
    "torsion": _grids.torsion,
    "bearing": _grids.bearing,
    "design": _grids.design,
    "combustion": _grids.combustion,
    "ginzburg-landau": _physics.ginzburg_landau,
    "lennard-jones": _physics.lennard_jones,
}

# In the order of Andrei's numbering.
_FUNCTIONS: dict[str, Definition] = {
    "freudenstein-roth": _separable.freudenstein_roth,
    "trigonometric": _coupled.trigonometric,
    "rosenbrock": _separable.rosenbrock,
    "white-holst": _separable.white_holst,
    "beale": _separable.beale,
    "penalty": _coupled.penalty,
    "perturbed-quadratic": _coupled.perturbed_quadratic,
    "raydan1": _separable.raydan1,
    "raydan2": _separable.raydan2,
    "diagonal1": _separable.diagonal1,
    "diagonal2": _separable.diagonal2,
    "diagonal3": _separable.diagonal3,
    "hager": _separable.hager,
    "generalized-tridiagonal1": _separable.generalized_tridiagonal1,
    "tridiagonal1": _separable.tridiagonal1,
    "three-exponentials": _separable.three_exponentials,
    "generalized-tridiagonal2": _coupled.generalized_tridiagonal2,
    "diagonal4": _separable.diagonal4,
    "diagonal5": _separable.diagonal5,
    "himmelblau": _separable.himmelblau,
    "generalized-psc1": _separable.generalized_psc1,
    "psc1": _separable.psc1,
    "powell": _separable.powell,
    "bd1": _separable.bd1,
    "maratos": _separable.maratos,
    "cliff": _separable.cliff,
    "quadratic-diagonal-perturbed": _coupled.quadratic_diagonal_perturbed,
    "wood": _separable.wood,
    "hiebert": _separable.hiebert,
    "qf1": _separable.qf1,
    "qp1": _coupled.qp1,
    "qp2": _coupled.qp2,
    "qf2": _separable.qf2,
    "ep1": _separable.ep1,
    "tridiagonal2": _separable.tridiagonal2,
    "bdqrtic": _cute.bdqrtic,
    "tridia": _cute.tridia,
    "arwhead": _cute.arwhead,
    "nondia": _cute.nondia,
    "nondquar": _cute.nondquar,
    "dqdrtic": _cute.dqdrtic,
    "eg2": _cute.eg2,
    "dixmaana": _cute.dixmaan(0.0, 0.125, 0.125, 0),
    "dixmaanb": _cute.dixmaan(0.0625, 0.0625, 0.0625, 0),
    "dixmaanc": _cute.dixmaan(0.125, 0.125, 0.125, 0),
    "dixmaane": _cute.dixmaan(0.0, 0.125, 0.125, 1),
    "partial-perturbed-quadratic": _coupled.partial_perturbed_quadratic,
    "broyden-tridiagonal": _coupled.broyden_tridiagonal,
    "almost-perturbed-quadratic": _coupled.almost_perturbed_quadratic,
    "tridiagonal-perturbed-quadratic": _coupled.tridiagonal_perturbed_quadratic,
}

_BOUNDS: dict[str, Callable[[Spec], Bounds]] = {
    "bounded-torsion": _grids.plastic_limit,
    "bounded-bearing": lambda spec: Bounds(lower=0.0),
}
_BOUNDED = {name: _APPLICATIONS[name.removeprefix("bounded-")] for name in _BOUNDS}
_DEFINITIONS = _APPLICATIONS | _FUNCTIONS | _BOUNDED

_COLLECTIONS = {
    "all": _APPLICATIONS | _FUNCTIONS,
    "minpack2": _APPLICATIONS,
    "andrei": _FUNCTIONS,
    "bounded": _BOUNDED,
}
_PAPER_SIZES = {"ginzburg-landau": 1000, "lennard-jones": 3000}


def names(collection: str = "all") -> list[str]:
    """The problems of "minpack2" (six), "andrei" (fifty), "all" (those two) or "bounded" (two)."""
    if collection not in _COLLECTIONS:
        raise ValueError(unknown_name("collection", collection, _COLLECTIONS))
    return list(_COLLECTIONS[collection])


def get(
    name: str,
    n: float | None = None,
    *,
    xp: str | ModuleType = "numpy",
    dtype: Any = None,
    device: Any = None,
) -> Problem:
    """Build a problem `p` of `n` variables: `p(x)` returns `(f, g)`, and `p.x0` is the start.

    `p.shape` is that of its grid, and `p` also takes x in that shape.
    `p.bounds` is None, or what to pass as `bounds=`.
    `n` defaults to the size in the paper, and `dtype` to float64 where the device has it.
    """
    key = str(name).lower().replace("_", "-").removeprefix("extended-")
    if key not in _DEFINITIONS:
        raise ValueError(unknown_name("problem", name, _DEFINITIONS))
    size = _PAPER_SIZES.get(key, 10_000) if n is None else n
    if not (isinstance(size, Real) and float(size).is_integer() and size >= 1):
        raise ValueError(f"n must be a positive whole number, not {n!r}.")
    namespace = choose_backend(xp, device)[0]
    dtype = floating_dtype(namespace, device, dtype)
    if dtype_name(dtype).startswith("complex"):
        raise TypeError("The problems are real: pass dtype='float32' or 'float64'.")
    spec = Spec(int(size), namespace, dtype, device)
    with device_scope(namespace, device):
        function, x0 = _DEFINITIONS[key](spec)
        bounds = _BOUNDS[key](spec) if key in _BOUNDS else None
    grid = _grids.shape(spec.n) if _DEFINITIONS[key].__module__ == _grids.__name__ else None
    return Problem(key, spec.n, x0, function, namespace, bounds, grid)
