"""Which runs make up the paper's experiments."""

from collections.abc import Iterator
from typing import NamedTuple

from gpu_bench import solvers
from gpu_bench.solvers import Solver, ours
from scalcg_xp import problems

_PAPER_FTOL = 1e-20

SOLVERS: dict[str, Solver] = {
    solver.name: solver
    for solver in (
        *(
            ours(f"{method} {theta}", method=method, theta=theta, ftol=_PAPER_FTOL)
            for method in ("scalcg", "scg", "polak-ribiere")
            for theta in ("spectral", "anticipative")
        ),
        ours("hager-zhang W", method="hager-zhang", line_search="wolfe"),
        ours("hager-zhang aW", method="hager-zhang"),
        ours(),
        solvers.CG_DESCENT_PLAIN,  # the version of the paper's time had no memory
        solvers.CG_DESCENT,
        solvers.SCIPY_CG,
        solvers.LBFGSB,
    )
}


class Task(NamedTuple):
    experiment: str
    problem: str
    n: int
    solver: str
    gtol: float
    budget: int


def tasks(quick: bool) -> Iterator[Task]:
    names = [solver.name for solver in solvers.available(*SOLVERS.values())]
    functions = problems.names("andrei")
    for problem in functions[2::12] if quick else functions:
        for n in [100] if quick else range(1000, 10_001, 1000):
            for name in names:
                if not name.startswith("hager"):
                    yield Task("functions", problem, n, name, 1e-6, 5000)
    for problem in ("bdqrtic", "eg2"):
        for gtol in (1e-3, 1e-9) if quick else (1e-3, 1e-5, 1e-7, 1e-9, 1e-11):
            for name in names:
                if not name.startswith(("scg", "polak")):
                    n, budget = (100, 500) if quick else (10_000, 5000)
                    yield Task("accuracy", problem, n, name, gtol, budget)
    for problem in problems.names("minpack2"):
        full = {"ginzburg-landau": [1000], "lennard-jones": [3000]}.get(problem, [10_000, 40_000])
        for n in [36] if quick else full:
            for name in names:
                if not name.startswith(("hager", "CG_DESCENT memory")):
                    yield Task("minpack2", problem, n, name, 1e-6, 500 if quick else 16_000)
