"""Calls of the objective to reach max|g| <= 1e-6, against SciPy's L-BFGS-B."""

import argparse
from collections.abc import Iterator

from tqdm import tqdm

from gpu_bench import other_problems, solvers
from gpu_bench.other_problems import Case
from gpu_bench.report import geometric_mean, print_machine, print_table
from gpu_bench.runs import Outcome, attempt
from gpu_bench.solvers import Solver, ours
from scalcg_xp import problems

_GTOL, _BUDGET = 1e-6, 5000

_ABLATION = (
    ours("scalcg", method="scalcg"),
    ours("scalcg+"),
    ours("no sliding", line_search="approximate-wolfe"),
    ours("no sliding, exact Wolfe", line_search="wolfe"),
    ours("spectral theta", theta="spectral"),
    ours("the paper's first trial", first_step="same-length"),
    ours("c2 = 0.9", c2=0.9),
    ours("the paper's restart", restart="powell"),
)


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--ablation", action="store_true", help="undo scalcg+'s choices in turn")
    parser.add_argument("--each", action="store_true", help="also print every run")
    parser.add_argument("--quick", action="store_true", help="a few small problems only")


def run(arguments: argparse.Namespace) -> None:
    print_machine()
    peers = (solvers.SCIPY_CG, solvers.CG_DESCENT)
    chosen = _ABLATION if arguments.ablation else (ours(), ours("scalcg", method="scalcg"), *peers)
    contenders = [*solvers.available(*chosen), solvers.LBFGSB]
    groups = _groups(arguments.quick)
    results = {group: _attempt_all(group, cases, contenders) for group, cases in groups.items()}
    names = [solver.name for solver in contenders]
    if arguments.each:
        for group, table in results.items():
            rows = (
                [case, *(o.nfev if o.solved else "failed" for o in row)]
                for case, row in table.items()
            )
            print_table(group, ["", *names], rows)
    print_table(
        f"Evaluations as a multiple of L-BFGS-B's, in geometric mean over the runs that both "
        f"solve (and runs solved within {_BUDGET})",
        ["", *results],
        (
            [name, *(summary(list(table.values()), k) for table in results.values())]
            for k, name in enumerate(names)
        ),
    )


def summary(rows: list[list[Outcome]], column: int) -> str:
    """The last column is the reference."""
    ratios = [
        row[column].nfev / row[-1].nfev for row in rows if row[column].solved and row[-1].solved
    ]
    return f"{geometric_mean(ratios):.3f} ({sum(row[column].solved for row in rows)}/{len(rows)})"


def _attempt_all(
    group: str, cases: Iterator[Case], contenders: list[Solver]
) -> dict[str, list[Outcome]]:
    return {
        name: [attempt(solver, objective, x0, _GTOL, _BUDGET) for solver in contenders]
        for name, objective, x0 in tqdm(list(cases), group, disable=None, leave=False)
    }


def _groups(quick: bool) -> dict[str, Iterator[Case]]:
    grids, functions = problems.names("minpack2")[:4], problems.names("andrei")
    if quick:
        return {"grids": _built_in(grids, [400]), "functions": _built_in(functions[::10], [100])}
    return {
        "MINPACK-2 grids": _built_in(grids, [10_000, 40_000]),
        "50 functions": _built_in(functions, [1000, 10_000]),
        "50 rescaled": (other_problems.rescaled(name, 1500) for name in functions),
        **{name: other_problems.application(name) for name in other_problems.APPLICATIONS},
    }


def _built_in(names: list[str], sizes: list[int]) -> Iterator[Case]:
    for name in names:
        for n in sizes:
            problem = problems.get(name, n)
            yield f"{name} {n}", problem, problem.x0
