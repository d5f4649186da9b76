"""Wall time to the same f on torsion, objective included.

At large n, a test on max|g| stops solvers at quite different f. So each is stopped at its
first evaluation within a relative gap of the exact minimum, which a sine transform gives. With
bounds there is no formula, so a much longer run finds it first.
"""

import argparse
import math
from pathlib import Path

from gpu_bench.measuring.devices import Device, add_device_flags
from gpu_bench.measuring.time_to_solution import TimeToSolution
from gpu_bench.output import plots
from gpu_bench.output.tables import machine, size, write_line
from gpu_bench.peers import solvers
from gpu_bench.peers.availability import ready


def configure(parser: argparse.ArgumentParser) -> None:
    add_device_flags(parser, "numpy")
    parser.add_argument("--n", type=size, default=10**6, help="rounded to a square")
    parser.add_argument("--bounded", action="store_true", help="with MINPACK-2's bounds, on NumPy")
    parser.add_argument("--gap", type=float, default=1e-6, help="stop at f - f* <= gap |f*|")
    parser.add_argument("--repeats", type=int, default=3, help="the median is shown")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw the times")
    parser.add_argument(
        "--applications", action="store_true", help="also draw the evaluations on real data"
    )


def run(arguments: argparse.Namespace) -> None:
    device = Device(arguments.backend, arguments.device)
    if arguments.bounded and device.backend != "numpy":
        raise ValueError("Only L-BFGS-B takes bounds, so --bounded needs --backend numpy.")
    plots.require_folder(arguments.plot)
    write_line(f"{machine()}\n{device}")
    peers = [solvers.OPTAX if device.backend == "jax" else solvers.TORCH_LBFGS]
    if device.backend == "numpy":
        others = [solvers.CG_DESCENT_PLAIN, solvers.CG_DESCENT, solvers.SCIPY_CG]
        peers = [*([] if arguments.bounded else others), solvers.LBFGSB]
    with device.scope():
        comparison = TimeToSolution(
            device, round(math.sqrt(arguments.n)), arguments.gap, arguments.bounded
        )
        contenders = ready([solvers.ours(), *peers], device, write_line)
        timings = comparison.write_table(contenders, arguments.repeats, write_line)
    if arguments.plot:
        shares = None
        if arguments.applications:
            from gpu_bench.commands.evaluations import shares_on_real_data

            shares = shares_on_real_data(arguments.bounded)
        seconds = {name: timing[:2] for name, timing in timings.items()}
        plots.headline(comparison.title, seconds, shares, arguments.plot)
