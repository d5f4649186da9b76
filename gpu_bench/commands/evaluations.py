"""Calls of the objective, and time, to a tolerance, against SciPy's L-BFGS-B.

Real applications, fits and meshes run to 1e-5 of the first max|g|, and count the median of three
slightly perturbed starts. The built-in problems run to max|g| <= 1e-6.
"""

import argparse
import math
import statistics
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from gpu_bench.measuring.meter import Objective
from gpu_bench.measuring.runs import attempt, projected_gmax
from gpu_bench.output.tables import geometric_mean, print_machine, print_table
from gpu_bench.peers import solvers
from gpu_bench.peers.solvers import Solver, ours
from gpu_bench.workloads.applications import APPLICATIONS, perturbed
from gpu_bench.workloads.bounded_applications import BOUNDED_APPLICATIONS
from gpu_bench.workloads.rescaled import rescaled
from gpu_bench.workloads.scaled_fits import SCALED_FITS
from gpu_bench.workloads.unstructured import MESHES
from scalcg_xp import Bounds, problems

_GTOL, _REDUCTION, _BUDGET = 1e-6, 1e-5, 5000
_REAL, _SCALED, _MESHES = "real applications", "badly scaled fits", "unstructured meshes"

_TEN_PAIRS = ours("scalcg+, 10 pairs", memory=10)
_ABLATION = (
    ours("scalcg+"),
    *(ours(f"memory={pairs}", memory=pairs) for pairs in (10, 3, 0)),
    ours("only a diagonal", precond="diagonal"),
    ours("scalar theta", theta="capped-spectral"),
    ours("no sliding", line_search="approximate-wolfe"),
    ours("no sliding, exact Wolfe", line_search="wolfe"),
    ours("the paper's restart", restart="powell"),
    ours("the paper's one pair", first_step="unit-at-restart"),
)


class Case(NamedTuple):
    objective: Objective
    starts: list[Any]
    gtol: float
    bounds: Bounds | None = None


class Cost(NamedTuple):
    """The medians over a case's starts; inf if that run failed."""

    nfev: float
    seconds: float


Costs = Mapping[str, list[Cost]]
"""For each case, each solver's. The last solver is the reference."""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--ablation", action="store_true", help="undo scalcg+'s choices in turn")
    parser.add_argument("--bounded", action="store_true", help="take the problems with bounds")
    parser.add_argument("--each", action="store_true", help="also print every built-in problem")
    parser.add_argument("--quick", action="store_true", help="a few small problems only")


def run(arguments: argparse.Namespace) -> None:
    print_machine()
    peers = () if arguments.bounded else (solvers.SCIPY_CG, solvers.CG_DESCENT)
    usual = ours(), _TEN_PAIRS, ours("scalcg", method="scalcg"), *peers, solvers.LBFGSB_40
    chosen = _ABLATION if arguments.ablation else usual
    contenders = [*solvers.available(*chosen), solvers.LBFGSB]
    results = {
        group: costs_of(cases, contenders)
        for group, cases in _groups(arguments.quick, arguments.bounded).items()
    }
    names = [solver.name for solver in contenders]
    for group, table in results.items():
        if arguments.each or (group in (_REAL, _SCALED, _MESHES) and not arguments.ablation):
            rows = ([case, *map(_shown, row)] for case, row in table.items())
            print_table(f"{group}: evaluations (and milliseconds)", ["", *names], rows)
    print_table(
        "As a multiple of L-BFGS-B's, over the problems that both solve: the geometric mean and "
        f"the worst (and problems solved within {_BUDGET} evaluations)",
        ["", *(f"{group}, evaluations" for group in results), f"{_REAL}, time"],
        (
            [
                name,
                *(summary(t, k) for t in results.values()),
                summary(results[_REAL], k, "seconds"),
            ]
            for k, name in enumerate(names)
        ),
    )
    if _SCALED in results:
        shares = [row[0].nfev / min(row[-1].nfev, _BUDGET) for row in results[_SCALED].values()]
        title = f"The {_SCALED}, where a failure of L-BFGS-B counts as {_BUDGET} evaluations"
        print_table(title, ["scalcg+ as a multiple of L-BFGS-B"], [[geometric_mean(shares)]])
    if not arguments.ablation:
        # The default is 40 pairs at the sizes of the real applications.
        columns = {10: (1, -1), 40: (0, -2)}
        print_table(
            "With equal memory: scalcg+ as a multiple of L-BFGS-B on the real applications",
            ["pairs on each side", "evaluations", "time"],
            (
                [pairs, *(summary(results[_REAL], own, measure, peer) for measure in Cost._fields)]
                for pairs, (own, peer) in columns.items()
            ),
        )


def summary(costs: Costs, column: int, measure: str = "nfev", peer: int = -1) -> str:
    pairs = [(getattr(row[column], measure), getattr(row[peer], measure)) for row in costs.values()]
    ratios = [own / reference for own, reference in pairs if math.isfinite(own + reference)]
    solved = sum(math.isfinite(own) for own, _ in pairs)
    return (
        f"{geometric_mean(ratios):.3f}, {max(ratios, default=math.nan):.2f} ({solved}/{len(pairs)})"
    )


def _shown(cost: Cost) -> str:
    return f"{cost.nfev:.0f} ({1e3 * cost.seconds:.0f})" if cost.nfev < math.inf else "failed"


def costs_of(cases: Mapping[str, Case], contenders: list[Solver]) -> Costs:
    def cost(solver: Solver, case: Case) -> Cost:
        runs = [
            attempt(solver, case.objective, x0, case.gtol, _BUDGET, case.bounds)
            for x0 in case.starts
        ]
        each = [(r.nfev, r.seconds) if r.solved else (math.inf, math.inf) for r in runs]
        return Cost(*map(statistics.median, zip(*each, strict=True)))

    # At these sizes BLAS's threads slow every solver down, and change the rounding.
    with threadpool_limits(1):
        return {
            name: [cost(solver, case) for solver in contenders]
            for name, case in tqdm(cases.items(), disable=None, leave=False)
        }


def shares_on_real_data(bounded: bool, quick: bool = False) -> dict[str, float]:
    """The evaluations of scalcg+ over those of L-BFGS-B."""
    costs = costs_of(_real_cases(quick, bounded), [ours(), solvers.LBFGSB])
    return {name: own.nfev / peer.nfev for name, (own, peer) in costs.items()}


def _real_case(objective: Objective, x0: Any, box: tuple[Any, Any] | None = None) -> Case:
    bounds = box and Bounds(*box)
    starts = [np.clip(perturbed(x0, seed), *box or (-np.inf, np.inf)) for seed in range(3)]
    return Case(
        objective, starts, _REDUCTION * projected_gmax(x0, objective(x0)[1], bounds), bounds
    )


def _real_cases(quick: bool, bounded: bool) -> dict[str, Case]:
    builders: Mapping[str, Callable[[], Any]] = BOUNDED_APPLICATIONS if bounded else APPLICATIONS
    return _cases(list(builders.items())[:: 7 if quick else 1])


def _cases(builders: Iterable[tuple[str, Callable[[], Any]]]) -> dict[str, Case]:
    with threadpool_limits(1):
        return {name: _real_case(*build()) for name, build in builders}


def _groups(quick: bool, bounded: bool) -> dict[str, dict[str, Case]]:
    real = _real_cases(quick, bounded)
    grids = problems.names("bounded") if bounded else problems.names("minpack2")[:4]
    groups = {_REAL: real, "grids": _built_in(grids, [400] if quick else [10_000, 40_000])}
    if quick or bounded:
        return groups
    functions = problems.names("andrei")
    other_units = {name: rescaled(name, 1500) for name in functions}
    groups |= {_SCALED: _cases(SCALED_FITS.items()), _MESHES: _cases(MESHES.items())}
    return groups | {"50 rescaled": {k: Case(f, [x0], _GTOL) for k, (f, x0) in other_units.items()}}


def _built_in(names: Iterable[str], sizes: list[int]) -> dict[str, Case]:
    chosen = [problems.get(name, n) for name in names for n in sizes]
    return {f"{p.name} {p.n}": Case(p, [p.x0], _GTOL, p.bounds) for p in chosen}
