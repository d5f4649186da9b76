"""The paper's experiments, with today's peers added.

Each run is added to a CSV file as it ends, and runs that are there already are not repeated.
"""

import argparse
import csv
import multiprocessing
import os
from functools import lru_cache
from pathlib import Path
from time import process_time
from typing import Any

from tqdm import tqdm

from gpu_bench.commands.paper import figures
from gpu_bench.commands.paper.plan import SOLVERS, Task, tasks
from gpu_bench.measuring.runs import Outcome, attempt
from gpu_bench.output.tables import print_machine
from scalcg_xp import problems

_COLUMNS = [*Task._fields, *Outcome._fields]


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--quick", action="store_true", help="a few small problems only")
    parser.add_argument("--out", type=Path, help="folder (default: results/paper, or paper-quick)")
    parser.add_argument("--jobs", type=int, default=1, help="processes, of one thread each")


def run(arguments: argparse.Namespace) -> None:
    print_machine()
    folder = arguments.out or Path("results", "paper-quick" if arguments.quick else "paper")
    folder.mkdir(parents=True, exist_ok=True)
    path, plan = folder / "runs.csv", list(tasks(arguments.quick))
    done = _load(path)
    waiting = [task for task in plan if task not in done]
    print(f"{len(plan) - len(waiting)} of {len(plan)} runs are already in {path}.")
    # The workers inherit this. At these sizes, BLAS's threads only slow every solver down.
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    with (
        path.open("a", newline="") as file,
        multiprocessing.get_context("spawn").Pool(arguments.jobs, _warm_up) as pool,
    ):
        writer = csv.writer(file)
        if file.tell() == 0:
            writer.writerow(_COLUMNS)
        for task, outcome in tqdm(
            pool.imap_unordered(_attempt, waiting), total=len(waiting), mininterval=1
        ):
            writer.writerow([*task, *outcome])
            file.flush()
            done[task] = outcome
    figures.report({task: done[task] for task in plan}, folder)


def _load(path: Path) -> dict[Task, Outcome]:
    content = path.read_bytes() if path.exists() else b""
    if not content:
        return {}
    if not content.startswith(",".join(_COLUMNS).encode()):
        raise ValueError(f"{path} was not written by this benchmark: choose another --out.")
    whole = content[: content.rfind(b"\n") + 1]  # a kill may have cut the last row short
    os.truncate(path, len(whole))
    done = {}
    for row in list(csv.reader(whole.decode().splitlines()))[1:]:
        experiment, problem, n, solver, gtol, budget, solved, nit, nfev, *reals = row
        task = Task(experiment, problem, int(n), solver, float(gtol), int(budget))
        done[task] = Outcome(solved == "True", int(nit), int(nfev), *map(float, reals))
    return done


@lru_cache(maxsize=1)
def _problem(name: str, n: int) -> Any:
    return problems.get(name, n)


def _warm_up() -> None:
    """Keep imports out of the first run's time."""
    for solver in SOLVERS.values():
        if solver.installed:
            _attempt(Task("", "rosenbrock", 10, solver.name, 1e-6, 5))


def _attempt(task: Task) -> tuple[Task, Outcome]:
    problem = _problem(task.problem, task.n)
    solver = SOLVERS[task.solver]
    # CPU time, as in the paper; it also keeps the workers out of each other's figures.
    return task, attempt(solver, problem, problem.x0, task.gtol, task.budget, clock=process_time)
