"""scalcg_xp.ase.SCALCG against ASE's own optimizers: calls of the calculator, and the final energy.

All keep their default step limit of 0.2 Å, and PreconLBFGS is given that and Exp(A=3). A run that
fails or exceeds the budget counts as the budget, which flatters it.
"""

import argparse
import contextlib
import io
import statistics
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from ase.optimize import FIRE, LBFGS, GoodOldQuasiNewton
from ase.optimize.precon import Exp, PreconLBFGS
from threadpoolctl import threadpool_limits

from gpu_bench.output.tables import (
    geometric_mean,
    print_machine,
    print_table,
    stream_table,
    write_line,
)
from gpu_bench.workloads.atoms import MOLECULES, SYSTEMS, System
from scalcg_xp._basics.errors import install_hint
from scalcg_xp.ase import SCALCG

_BUDGET = 400
# Energies that differ by less than this, in eV, are taken for the same minimum.
_SAME = 0.01


def _preconditioned(target: Any, logfile: None) -> Any:
    optimizer = PreconLBFGS(target, precon=Exp(A=3), maxstep=0.2, logfile=logfile)
    optimizer.smax = 0.0  # its own test of the stress, which only `run` sets
    return optimizer


_OPTIMIZERS: dict[str, Callable[..., Any]] = {
    "SCALCG": SCALCG,
    "LBFGS": LBFGS,
    "PreconLBFGS": _preconditioned,
    "FIRE": FIRE,
    "GoodOldQuasiNewton": GoodOldQuasiNewton,
}


class _Ending(NamedTuple):
    calls: int
    energy: float
    has_converged: bool


_Endings = dict[str, list[_Ending]]


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--only", nargs="+", choices=SYSTEMS, default=list(SYSTEMS))
    parser.add_argument("--starts", type=int, default=5)
    parser.add_argument("--fmax", type=float, default=0.01, help="in eV/Å")


def run(arguments: argparse.Namespace) -> None:
    if not (arguments.starts > 0 and arguments.fmax > 0):
        raise ValueError("--starts and --fmax must be positive.")
    print_machine()
    found: dict[str, _Endings] = {}

    def rows() -> Iterator[list[object]]:
        for name in arguments.only:
            system, seeds = SYSTEMS[name](), range(arguments.starts)
            try:
                system.calculator()
            except ImportError as error:
                write_line(f"Left out: {name} ({error}); {install_hint('field')}.")
                continue
            found[name] = endings = {
                key: [_relaxed(system, seed, optimizer, arguments.fmax) for seed in seeds]
                for key, optimizer in _OPTIMIZERS.items()
            }
            energy = statistics.median(each.energy for each in endings["SCALCG"])
            cells = (_cell(runs, endings["SCALCG"]) for runs in endings.values())
            yield [name, len(system.atoms), f"{energy:.3f}", *cells]

    title = f"Calls to fmax = {arguments.fmax} (and the energy above SCALCG's, in meV): medians"
    header = ["system   ", "atoms", "energy, eV", *(name.ljust(14) for name in _OPTIMIZERS)]
    with threadpool_limits(1):
        stream_table(write_line, title, header, rows())
    for label, is_small in ("Molecules", True), ("100 atoms or more", False):
        if group := [endings for name, endings in found.items() if (name in MOLECULES) == is_small]:
            header = ["peer", "share of its calls", "worst", "higher", "lower", "fails", "we fail"]
            peers = [[peer, *_against(peer, group)] for peer in list(_OPTIMIZERS)[1:]]
            print_table(f"{label}: SCALCG against each peer", header, peers)


def _relaxed(system: System, seed: int, optimizer: Callable[..., Any], fmax: float) -> _Ending:
    target, points = system.start(seed), [b""]
    (atoms,) = target.iterimages()
    calculate = atoms.calc.calculate

    def counted(*arguments: Any, **keywords: Any) -> None:
        """Asking for a further property at the same point is no further call."""
        if (point := atoms.positions.tobytes() + atoms.cell.array.tobytes()) != points[-1]:
            points.append(point)
        calculate(*arguments, **keywords)

    atoms.calc.calculate, has_converged = counted, False
    with (
        warnings.catch_warnings(action="ignore"),
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.suppress(RuntimeError),  # PreconLBFGS's line search has failed
    ):
        for _ in optimizer(target, logfile=None).irun(fmax=0.0):  # all get the test below
            has_converged = (target.get_forces() ** 2).sum(axis=1).max() < fmax**2
            if has_converged or len(points) > _BUDGET:
                break
    calls = len(points) - 1 if has_converged else _BUDGET
    return _Ending(calls, target.get_potential_energy(force_consistent=False), has_converged)


def _calls(runs: list[_Ending]) -> float:
    return statistics.median(each.calls for each in runs)


def _excesses(runs: list[_Ending], own: list[_Ending]) -> list[float]:
    return [theirs.energy - ours.energy for theirs, ours in zip(runs, own, strict=True)]


def _cell(runs: list[_Ending], own: list[_Ending]) -> str:
    calls = f"{'over ' * (_calls(runs) >= _BUDGET)}{_calls(runs):g}"
    excess = round(1000 * statistics.median(_excesses(runs, own)))
    return calls if runs is own else f"{calls} ({excess})"


def _against(peer: str, group: list[_Endings]) -> list[object]:
    shares = [_calls(endings["SCALCG"]) / _calls(endings[peer]) for endings in group]
    own, runs = ([each for endings in group for each in endings[key]] for key in ("SCALCG", peer))
    excesses = _excesses(runs, own)
    ends = sum(each < -_SAME for each in excesses), sum(each > _SAME for each in excesses)
    failures = (sum(not each.has_converged for each in side) for side in (runs, own))
    return [geometric_mean(shares), max(shares), *ends, *failures]
