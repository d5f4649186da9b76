"""Which runs make up the paper's experiments."""

from collections.abc import Iterator
from typing import NamedTuple

from gpu_bench.peers import solvers
from gpu_bench.peers.solvers import Solver, ours
from scalcg_xp import problems

# The value in the paper's stopping test (26).
_PAPER_FTOL = 1e-20


def _with_both_thetas(*methods: str) -> list[Solver]:
    return [
        ours(f"{method} {theta}", method=method, theta=theta, ftol=_PAPER_FTOL)
        for method in methods
        for theta in ("spectral", "anticipative")
    ]


_SCALCG = _with_both_thetas("scalcg")
_SIMPLER = _with_both_thetas("scg", "polak-ribiere")
_HAGER_ZHANG = [
    ours("hager-zhang W", method="hager-zhang", line_search="wolfe"),
    ours("hager-zhang aW", method="hager-zhang"),
]
_PLAIN = solvers.CG_DESCENT_PLAIN  # the version of the paper's time had no memory
_PEERS = [solvers.CG_DESCENT, solvers.SCIPY_CG, solvers.LBFGSB]

_LINE_UPS = {
    "functions": [*_SCALCG, *_SIMPLER, ours(), _PLAIN, *_PEERS],
    "accuracy": [*_SCALCG, *_HAGER_ZHANG, ours(), _PLAIN, *_PEERS],
    "minpack2": [*_SCALCG, *_SIMPLER, ours(), *_PEERS],
}
SOLVERS = {solver.name: solver for line_up in _LINE_UPS.values() for solver in line_up}


class Task(NamedTuple):
    experiment: str
    problem: str
    n: int
    solver: str
    gtol: float
    budget: int


def tasks(quick: bool) -> Iterator[Task]:
    installed = {solver.name for solver in solvers.available(*SOLVERS.values())}
    for experiment, problem, n, gtol, budget in _cases(quick):
        for solver in _LINE_UPS[experiment]:
            if solver.name in installed:
                yield Task(experiment, problem, n, solver.name, gtol, budget)


def _cases(quick: bool) -> Iterator[tuple[str, str, int, float, int]]:
    functions = problems.names("andrei")
    for problem in functions[2::12] if quick else functions:
        for n in [100] if quick else range(1000, 10_001, 1000):
            yield "functions", problem, n, 1e-6, 5000
    for problem in ("bdqrtic", "eg2"):
        for gtol in (1e-3, 1e-9) if quick else (1e-3, 1e-5, 1e-7, 1e-9, 1e-11):
            yield "accuracy", problem, 100 if quick else 10_000, gtol, 500 if quick else 5000
    for problem in problems.names("minpack2"):
        full = {"ginzburg-landau": [1000], "lennard-jones": [3000]}.get(problem, [10_000, 40_000])
        for n in [36] if quick else full:
            yield "minpack2", problem, n, 1e-6, 500 if quick else 16_000
