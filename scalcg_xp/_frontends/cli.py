"""The `scalcg-xp` command."""

import argparse
import importlib.metadata
import importlib.util
import json
import math
import platform
import re
import sys
import time
from collections.abc import Sequence
from pathlib import Path

from scalcg_xp import problems
from scalcg_xp._algorithm import DEFAULT_METHOD, METHODS, THETAS
from scalcg_xp._basics.arrays import NUMBA_FROM, device_scope, library_name
from scalcg_xp._basics.backend import choose_backend, choose_device
from scalcg_xp._basics.errors import import_extra, install_hint
from scalcg_xp._basics.threads import thread_count
from scalcg_xp._frontends.plot import plot_history
from scalcg_xp._frontends.selftest import kernels_to_check, run_checks
from scalcg_xp._input import box_for, prepare
from scalcg_xp._kernels import KERNELS
from scalcg_xp._minimize import minimize

_FAILED, _BAD_INPUT, _INTERRUPTED = 1, 2, 130
_FORWARDED = ("method", "theta", "kernels", "gtol", "maxiter", "maxfev", "maxtime", "checkpoint")


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    try:
        return int(arguments.run(arguments))
    except (ValueError, TypeError, RuntimeError, ImportError, OSError) as error:
        print(f"scalcg-xp: {error}", file=sys.stderr)
    except MemoryError as error:
        print(f"scalcg-xp: out of memory ({error}). Lower --n, or use float32.", file=sys.stderr)
    except KeyboardInterrupt:
        print("scalcg-xp: interrupted.", file=sys.stderr)
        return _INTERRUPTED
    return _BAD_INPUT


def _whole_number(text: str) -> int:
    if re.fullmatch(r"\d{1,3}([, ']\d{3})+", text):  # in groups of thousands
        text = re.sub(r"\D", "", text)
    try:
        if float(text).is_integer():
            return int(float(text))
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number like 10000 or 1e6")


def _parser() -> argparse.ArgumentParser:
    # Without abbreviations, a flag that is added later cannot break a script.
    parser = argparse.ArgumentParser(
        "scalcg-xp", description="Large-scale smooth minimization.", allow_abbrev=False
    )
    commands = parser.add_subparsers(required=True, metavar="command")
    parsers = {}
    for name, run, purpose in (
        ("solve", _solve, "solve a built-in problem"),
        ("list", _list, "list the built-in problems"),
        ("info", _info, "show which backend and kernels would run, and why"),
        ("selftest", _selftest, "check the kernels on this machine's device"),
    ):
        parsers[name] = commands.add_parser(name, help=purpose, allow_abbrev=False)
        parsers[name].set_defaults(run=run)
    for name in ("solve", "selftest"):
        parsers[name].add_argument(
            "--backend", default="auto", help="auto (default), numpy, cupy, torch or jax"
        )
        parsers[name].add_argument(
            "--device", help="like cpu, cuda or cuda:1 (default: the backend's)"
        )
    parsers["list"].add_argument(
        "collection", nargs="?", default="all", help="minpack2, andrei, all (those two) or bounded"
    )
    add = parsers["solve"].add_argument
    add("problem", help="see `scalcg-xp list` and `scalcg-xp list bounded`")
    add("--n", type=_whole_number, help="variables, like 10000 or 1e6 (default: the paper's)")
    add("--method", default=DEFAULT_METHOD, help=f"{', '.join(METHODS)} (default: the first)")
    add("--theta", type=str.lower, choices=THETAS, help="default: the method's own")
    add(
        "--dtype",
        type=str.lower,
        choices=("float32", "float64"),
        help="default: float64 where there is one",
    )
    add("--kernels", type=str.lower, choices=KERNELS, default="auto")
    add("--gtol", type=float, help="succeed when max|g| is this small")
    add("--maxiter", type=_whole_number)
    add("--maxfev", type=_whole_number)
    add("--maxtime", type=float, metavar="SECONDS")
    add("--checkpoint", metavar="FILE", help="save the run here; resume it if the file exists")
    add("--plot", type=Path, metavar="FILE", help="draw the convergence, as .png, .svg or .pdf")
    add("--json", action="store_true", help="print the result as JSON")
    return parser


def _solve(arguments: argparse.Namespace) -> int:
    if arguments.plot:
        _check_picture(arguments.plot)
    xp, why = choose_backend(arguments.backend, arguments.device)
    device = choose_device(xp, arguments.device)
    problem = problems.get(
        arguments.problem, arguments.n, xp=xp, dtype=arguments.dtype, device=device
    )
    started = time.perf_counter()
    result = minimize(
        problem,
        problem.x0,
        jac=True,
        bounds=problem.bounds,
        progress=sys.stderr.isatty() and importlib.util.find_spec("tqdm") is not None,
        history=arguments.plot is not None,
        **{name: getattr(arguments, name) for name in _FORWARDED},
    )
    seconds = time.perf_counter() - started
    with device_scope(xp, device):
        box = box_for(problem.bounds, prepare(result.x)[0])
        gmax = float(xp.max(box.projected(xp, result.x, result.jac) if box else xp.abs(result.jac)))
    if arguments.json:
        report = {"problem": problem.name, "n": problem.n, "method": arguments.method.lower()}
        report |= {"success": result.success, "status": result.status.name}
        report |= {
            k: v if math.isfinite(v) else None for k, v in (("fun", result.fun), ("gmax", gmax))
        }
        report |= {k: result[k] for k in ("nit", "nfev", "nrestart", "message", "backend")}
        print(json.dumps(report | {"seconds": seconds}))
    else:
        print(f"problem      {problem.name}, n = {problem.n}")
        print(f"method       {arguments.method.lower()}")
        print(f"backend      {result.backend}")
        if why:
            print(f"             {why.partition(';')[0]}")
        print(f"f            {result.fun:#.10g}")
        print(f"max|g|       {gmax:.3e}")
        print(f"iterations   {result.nit} ({result.nrestart} restarts)")
        print(f"evaluations  {result.nfev}")
        print(f"time         {seconds:.2f} s")
        print(result.message)
    if arguments.plot:
        plot_history(result, arguments.plot)
    return 0 if result.success else _FAILED


def _check_picture(path: Path) -> None:
    """Fail before the solve, not after it."""
    canvas = import_extra("matplotlib.backend_bases", "plot", "--plot").FigureCanvasBase
    if path.suffix[1:].lower() not in canvas.get_supported_filetypes():
        raise ValueError(f"Cannot draw {path}: end its name in .png, .svg or .pdf.")
    if not path.parent.is_dir():
        raise ValueError(f"Cannot draw {path}: create the folder {path.parent} first.")


def _list(arguments: argparse.Namespace) -> int:
    print("\n".join(problems.names(arguments.collection)))
    return 0


def _info(arguments: argparse.Namespace) -> int:
    xp, why = choose_backend("auto")
    cpu = f"portable; for fused ones, {install_hint('fast')}"
    if importlib.util.find_spec("numba"):
        cpu = f"fused from n = {NUMBA_FROM}, on {thread_count()} threads; portable below"
    print(f"{'backend':18}{library_name(xp)} ({why})")
    print(f"{'CPU kernels':18}{cpu}")
    print(f"{'python':18}{platform.python_version()}")
    for package in (
        *("scalcg-xp", "numpy", "array-api-compat", "numba", "cupy-cuda12x", "cupy-cuda13x"),
        *("torch", "jax", "mpi4py"),
    ):
        try:
            print(f"{package:18}{importlib.metadata.version(package)}")
        except importlib.metadata.PackageNotFoundError:
            print(f"{package:18}not installed")
    return 0


def _selftest(arguments: argparse.Namespace) -> int:
    xp, why = choose_backend(arguments.backend, arguments.device)
    device = choose_device(xp, arguments.device)
    kernels, obstacle = kernels_to_check(xp, device)
    notes = "".join(f" ({note})" for note in (arguments.device, why, obstacle) if note)
    print(f"Checking the {kernels} kernels on {library_name(xp)}{notes}")
    failures = 0
    for check in run_checks(xp, device):
        verdict = "ok" if check.passed else "FAILED"
        print(f"{verdict:7}{check.name}: error {check.error:.1e}", flush=True)
        failures += not check.passed
    if failures:
        remedy = "kernels='portable'" if kernels == "fused" else "another backend"
        print(f"The {kernels} kernels are wrong here. Use {remedy}, and report this output.")
    return _FAILED if failures else 0
