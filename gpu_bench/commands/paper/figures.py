"""The paper's tables and figures, from finished runs."""

import math
from collections.abc import Mapping
from pathlib import Path

from gpu_bench.commands.paper.plan import Task
from gpu_bench.measuring.runs import Outcome
from gpu_bench.output import plots
from gpu_bench.output.tables import print_table

_MEASURES = {"iterations": "nit", "evaluations": "nfev", "time": "seconds"}
_THETAS = ["scalcg spectral", "scalcg anticipative"]
_THREE = ["scalcg anticipative", "scg spectral", "CG_DESCENT memory=0"]
_TODAY = ["scalcg+", "scalcg anticipative", "CG_DESCENT", "SciPy CG", "SciPy L-BFGS-B"]
_CONTESTS = {
    "thetas": ("Table 2, Figures 1-2", _THETAS),
    "three": ("Table 6, Figures 3-4", _THREE),
    "four": ("Table 8, Figures 5-7", [*_THREE, "polak-ribiere spectral"]),
    "today": ("With today's solvers", _TODAY),
}
_COLORS = {
    name: f"C{k}"
    for k, name in enumerate(dict.fromkeys([*_TODAY, *_THETAS, *_THREE, "polak-ribiere spectral"]))
}

_Runs = Mapping[str, list[Outcome]]


def report(results: Mapping[Task, Outcome], folder: Path) -> None:
    runs: dict[str, list[Outcome]] = {}
    for task, outcome in results.items():
        if task.experiment == "functions":
            runs.setdefault(task.solver, []).append(outcome)
    _print_totals(runs)
    for key, (title, names) in _CONTESTS.items():
        if set(names) <= set(runs):
            _contest(title, {name: runs[name] for name in names}, folder / f"profile-{key}.png")
    _print_accuracy(results)
    _print_applications(results)


def _print_totals(runs: _Runs) -> None:
    common = [all(outcome.solved for outcome in row) for row in zip(*runs.values(), strict=True)]
    rows = []
    for name, outcomes in runs.items():
        totals = [sum(getattr(o, field) for o in outcomes) for field in _MEASURES.values()]
        shared = sum(o.nfev for o, by_all in zip(outcomes, common, strict=True) if by_all)
        rows.append([name, sum(o.solved for o in outcomes), *totals, shared])
    print_table(
        f"Tables 1, 3, 4, 5 and 7: totals over {len(common)} runs, failures included",
        [
            "",
            "solved",
            "iterations",
            "evaluations",
            "seconds",
            f"evaluations on the {sum(common)} that all solve",
        ],
        rows,
    )


def _contest(title: str, runs: _Runs, picture: Path) -> None:
    panels = {
        measure: {
            name: [getattr(o, field) if o.solved else math.inf for o in outcomes]
            for name, outcomes in runs.items()
        }
        for measure, field in _MEASURES.items()
    }
    rows = [[name, *(_wins(costs, name) for costs in panels.values())] for name in runs]
    print_table(f"{title}: runs in which each is best, ties counting for all", ["", *panels], rows)
    plots.profiles(
        f"Performance profiles over {len(next(iter(runs.values())))} runs", panels, _COLORS, picture
    )


def _wins(costs: plots.Costs, name: str) -> int:
    best = map(min, zip(*costs.values(), strict=True))
    return sum(own == least < math.inf for own, least in zip(costs[name], best, strict=True))


def _counts(outcome: Outcome) -> str:
    return f"{outcome.nit} / {outcome.nfev}{'' if outcome.solved else ' *'}"


def _print_accuracy(results: Mapping[Task, Outcome]) -> None:
    for problem in ("bdqrtic", "eg2"):
        table: dict[str, dict[float, Outcome]] = {}
        for task, outcome in results.items():
            if (task.experiment, task.problem) == ("accuracy", problem):
                table.setdefault(task.solver, {})[task.gtol] = outcome
        tolerances = sorted(next(iter(table.values())), reverse=True)
        print_table(
            f"Tables 9-10, {problem}: iterations / evaluations to each gtol (* not reached)",
            ["", *(f"{gtol:g}" for gtol in tolerances), "last f", "last gmax"],
            (
                [
                    name,
                    *(_counts(row[gtol]) for gtol in tolerances),
                    f"{last.f:.13g}",
                    f"{last.gmax:.0e}",
                ]
                for name, row in table.items()
                for last in [row[tolerances[-1]]]
            ),
        )


def _print_applications(results: Mapping[Task, Outcome]) -> None:
    print_table(
        "Tables 11-16 (* max|g| <= 1e-6 not reached)",
        ["problem", "n", "solver", "iterations / evaluations", "seconds", "f"],
        (
            [
                task.problem,
                task.n,
                task.solver,
                _counts(outcome),
                outcome.seconds,
                f"{outcome.f:.10g}",
            ]
            for task, outcome in results.items()
            if task.experiment == "minpack2"
        ),
    )
